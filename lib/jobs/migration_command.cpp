#include "lib/jobs/migration_command.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/base/random.h"
#include "lib/base/text.h"
#include "lib/jobs/member_commands.h"
#include "lib/jobs/migration_plan.h"
#include "lib/jobs/new_disks.h"

namespace weft {
namespace {

constexpr u64 kAllocationSamples = 1024;

u64 ring_after_growth(const Member& member) {
  const u64 size = member.channel.disk()->size();
  return ring_within(member.areas().grown(size).usable_blocks(size));
}

// A member that the old shape has spared is spared in the new one from the start.
Result<Shape> next_shape(const Membership& members, const MigrationRequest& request,
                         std::vector<NewDisk>& new_disks) {
  const State& state = members.state();
  const Shape& from = state.shapes[0];
  WEFT_CHECK(request.members.size() == request.geometry.layout->spec().members);
  Shape to{.geometry = request.geometry, .ring = ~u64{0}};
  to.current.sparing.resize(to.layout().spec().spares);
  for (const MigrationMember& named : request.members) {
    if (named.slot) {
      const Result<MemberId> id = member_in_slot(state, *named.slot);
      WEFT_TRY(id);
      if (to.current.slot_of(*id))
        return fail(Errc::kInvalid, "slot {} is named twice", named.slot->value);
      const Member* member = members.live(*id);
      to.ring = std::min(to.ring, member != nullptr ? ring_after_growth(*member) : from.ring);
      const auto free = std::ranges::find(to.current.sparing, std::optional<Slot>());
      if (from.current.spares(*named.slot) && free != to.current.sparing.end()) {
        *free = Slot(static_cast<u32>(to.current.members.size()));
      }
      to.current.members.push_back(*id);
    } else {
      Result<NewDisk> added = prepare_disk(members, new_disks, named.disk, from.ring);
      WEFT_TRY(added);
      to.ring = std::min(to.ring, ring_within(added->areas.data_blocks));
      to.current.members.push_back(added->member.id);
      new_disks.push_back(std::move(*added));
    }
  }
  to.ring = std::max(to.ring, from.ring);
  to.target = to.current;
  if (to.geometry.strip_blocks() > longest_strip(members.journal_room())) {
    return fail(Errc::kRefused,
                "the journal of '{}' takes strips of up to {}; choose a smaller --strip",
                state.name, format_size(longest_strip(members.journal_room()) * kBlockSize));
  }
  return to;
}

Status check_idle(const State& state) {
  if (state.migrating()) {
    return fail(Errc::kBusy, "'{}' is migrating already; let that finish with 'weft wait {}'",
                state.name, state.name);
  }
  if (state.upgraded) {
    return fail(Errc::kBusy, "an upgrade is under way; let it finish with 'weft wait {}'",
                state.name);
  }
  if (const std::optional<JobKind> kind = pending_restore(state)) {
    return fail(Errc::kBusy, "a {} is under way; let it finish with 'weft wait {}'", name_of(*kind),
                state.name);
  }
  return {};
}

struct MigrationProposal {
  MigrationPlan plan;
  std::vector<NewDisk> new_disks;
  MigrationForecast forecast;
};

Result<MigrationProposal> propose(const Membership& members, const MigrationRequest& request) {
  const State& state = members.state();
  WEFT_TRY(check_idle(state));
  std::vector<NewDisk> new_disks;
  const Result<Shape> to = next_shape(members, request, new_disks);
  WEFT_TRY(to);
  std::optional<u64> blocks;
  if (request.size) blocks = *request.size / kBlockSize;
  if (request.keep_size) blocks = state.shapes[0].blocks;
  const Result<MigrationPlan> plan = plan_migration(state.shapes[0], *to, blocks);
  WEFT_TRY(plan);

  State trial = state;
  for (const NewDisk& added : new_disks) trial.members[added.member.id] = {};
  const MigrationForecast forecast{.size_before = state.shapes[0].blocks * kBlockSize,
                                   .size_after = plan->to.blocks * kBlockSize,
                                   .tolerance_before = failures_tolerated(state, plan->from),
                                   .tolerance_after = failures_tolerated(trial, plan->to)};
  if (!members.whole() || !survives(trial, plan->to)) {
    return fail(Errc::kRefused,
                "too many of the members are missing for that geometry; replace or --remove them");
  }
  if (forecast.tolerance_after < forecast.tolerance_before && !request.force && !request.dry_run) {
    return fail(Errc::kRefused,
                "the array would tolerate {} failures instead of {}; add --force to accept that",
                forecast.tolerance_after, forecast.tolerance_before);
  }
  return MigrationProposal{*plan, std::move(new_disks), forecast};
}

// By sampling, since counting could take as long as reading every table.
Task<Result<u64>> estimate_allocated(BlockDevice& device, u64 blocks) {
  const u64 samples = std::min(kAllocationSamples, blocks);
  Random random(blocks);
  u64 allocated = 0;
  for (u64 i = 0; i < samples; ++i) {
    const ArrayBlock block(blocks * i / samples + random.below(blocks / samples));
    const Result<std::vector<Extent>> extents =
        co_await device.extents(offset_of(block), kBlockSize, 1);
    if (!extents) co_return extents.error();
    if (extents->front().allocated) ++allocated;
  }
  co_return (blocks * allocated / samples) * kBlockSize;
}

}  // namespace

Task<Result<MigrationForecast>> start_migration(Supervisor& supervisor, ArrayDevice& device,
                                                Semaphore& turn, MigrationRequest request) {
  WEFT_CO_TRY(
      check_idle(supervisor.volume().state()));  // Its slots must be those that the caller saw.
  const Permit one_at_a_time = co_await turn.acquire();
  Membership& members = supervisor.volume().members();
  Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  for (const MigrationMember& named : request.members) {
    if (named.disk) WEFT_CO_TRY(co_await check_not_in_use(members, named.disk));
  }
  notice_growth(supervisor.volume());
  Result<MigrationProposal> proposal = propose(members, request);
  if (!proposal) co_return proposal.error();
  const MigrationPlan& plan = proposal->plan;
  const u64 changes = members.changes();

  // These wait out a suspension as clients do, and the array cannot be activated under the lock.
  permit->release();
  const ArrayBlock end(plan.to.blocks);
  const bool shrinks = end < members.state().all_blocks().end;
  if (shrinks) WEFT_CO_TRY(co_await device.check_free_from(end));
  if (plan.migration.backward || plan.migration.cursor == ArrayBlock(0)) {
    const Result<u64> allocated = co_await estimate_allocated(device, plan.from.blocks);
    if (!allocated) co_return allocated.error();
    proposal->forecast.bytes_to_move = *allocated;
  }
  if (request.dry_run) co_return proposal->forecast;
  Status status;
  if (shrinks) {
    co_await device.refuse_writes_from(end);
    status = co_await device.check_free_from(end);
  }

  permit = co_await supervisor.begin_command();
  if (!permit) status.merge(permit.error());
  const Error changed =
      fail(Errc::kBusy, "the members changed meanwhile; see 'weft status {}' and try again",
           members.state().name);
  if (members.changes() != changes) status.merge(changed);
  const std::function<Status(StateMachine&)> begin = [&](StateMachine& machine) -> Status {
    if (members.changes() != changes) return changed;
    std::vector<NewMember> added;
    added.reserve(proposal->new_disks.size());
    for (const NewDisk& disk : proposal->new_disks) added.push_back(disk.member);
    machine.begin_migration(plan.from, plan.to, plan.migration, added);
    return {};
  };
  if (status) status = co_await add_disks(supervisor, proposal->new_disks, begin, plan.to.ring);
  device.lift_write_limit();
  if (permit) status.merge(co_await supervisor.reconciler().reconcile());
  if (!status) co_return status.error();
  co_return proposal->forecast;
}

}  // namespace weft
