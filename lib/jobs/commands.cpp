// Engine: the operator's commands. Each checks everything before it writes anything.
#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/base/random.h"
#include "lib/base/text.h"
#include "lib/jobs/engine_parts.h"
#include "lib/jobs/migration_plan.h"

namespace weft {
namespace {

constexpr u64 kAllocationSamples = 1024;

// A disk on its way into the member list.
struct NewMember {
  MemberId id;
  DiskPtr disk;
  Areas areas;
  Uuid uuid = Uuid::random();
};

Result<MemberId> id_in(const State& state, Slot slot) {
  if (const std::optional<MemberId> id = state.id_in(slot)) return *id;
  return fail(Errc::kNotFound, "'{}' has no slot {}; 'weft status' lists its members", state.name,
              slot.value);
}

// The end of a migration numbers the slots anew, so a command notes at once whom it means.
Result<Uuid> member_in(const State& state, Slot slot) {
  const Result<MemberId> id = id_in(state, slot);
  WEFT_TRY(id);
  return state.members.at(*id).uuid;
}

Result<MemberId> id_of(const State& state, const Result<Uuid>& member) {
  WEFT_TRY(member);
  if (const std::optional<MemberId> id = state.id_of(*member)) return *id;
  return fail(Errc::kNotFound, "that member has just left '{}'; 'weft status' lists the others",
              state.name);
}

Result<NewMember> prepare_new_member(const Membership& members,
                                     const std::vector<NewMember>& others, DiskPtr disk, u64 ring) {
  const Areas areas = Areas::within(disk->size(), members.journal_blocks);
  if (areas.data_blocks < ring) {
    u64 least = (ring + members.journal_blocks) * kBlockSize;
    while (const u64 lacking =
               ring - std::min(ring, Areas::within(least, members.journal_blocks).data_blocks)) {
      least += lacking * kBlockSize;
    }
    return fail(Errc::kRefused,
                "{} is too small: it has {} bytes ({}), and a member of '{}' needs {} ({})",
                disk->path(), disk->size(), format_size(disk->size()), members.state.name, least,
                format_size(least));
  }
  MemberId id(0);
  while (members.state.members.contains(id) || members.member(id) != nullptr ||
         std::ranges::count(others, id, &NewMember::id) > 0) {
    ++id;
  }
  return NewMember{id, std::move(disk), areas};
}

// Labels the newcomers in the checkpoint's first write, and applies `change` in its second unless
// one of them failed. So the member list never names a member without a label.
Task<Status> enrol(Volume& volume, Supervisor& supervisor,
                   const std::vector<NewMember>& new_members,
                   std::function<Status(Sequence)> change) {
  Membership& members = volume.members;
  const Permit gate = co_await volume.exclude_all();
  if (!volume.allows(Access::kJobWrite))
    co_return co_await volume.wait_until_allowed(Access::kJobWrite);
  for (const NewMember& one : new_members) {
    members.attach(
        one.id, one.disk,
        {.array = members.array, .member = one.uuid, .areas = one.areas, .applied = Sequence(1)});
  }
  Status verdict;
  const std::function<void(Sequence)> apply = [&](Sequence sequence) {
    for (const NewMember& one : new_members) {
      if (const std::optional<Error>& failure = members.member(one.id)->channel.failure())
        verdict.merge(*failure);
    }
    if (!verdict) return;
    State before = members.state;
    for (const NewMember& one : new_members) {
      members.state.members[one.id] = {.uuid = one.uuid,
                                       .path = one.disk->path(),
                                       .size = one.disk->size(),
                                       .admitted = sequence};
    }
    verdict = change(sequence);
    if (!verdict) members.state = std::move(before);
    supervisor.after_change(sequence);
  };
  WEFT_CO_TRY(co_await volume.reconfigure_excluded(apply));
  co_return verdict;
}

// A member that the old shape has spared is spared in the new one from the start.
Result<Shape> next_shape(const Membership& members, const MigrationRequest& request,
                         std::vector<NewMember>& new_members) {
  const State& state = members.state;
  const Shape& from = state.shapes[0];
  WEFT_CHECK(request.members.size() == request.geometry.layout->spec().members);
  Shape to{.geometry = request.geometry, .ring = ~u64{0}};
  to.current.sparing.resize(to.layout().spec().spares);
  for (const MigrationMember& named : request.members) {
    if (named.slot) {
      const Result<MemberId> id = id_in(state, *named.slot);
      WEFT_TRY(id);
      if (to.current.slot_of(*id))
        return fail(Errc::kInvalid, "slot {} is named twice", named.slot->value);
      const Member* member = members.live(*id);
      to.ring = std::min(to.ring,
                         member != nullptr ? ring_within(member->areas().data_blocks) : from.ring);
      const auto free = std::ranges::find(to.current.sparing, std::optional<Slot>());
      if (from.current.spares(*named.slot) && free != to.current.sparing.end()) {
        *free = Slot(static_cast<u32>(to.current.members.size()));
      }
      to.current.members.push_back(*id);
    } else {
      Result<NewMember> added = prepare_new_member(members, new_members, named.disk, from.ring);
      WEFT_TRY(added);
      to.ring = std::min(to.ring, ring_within(added->areas.data_blocks));
      to.current.members.push_back(added->id);
      new_members.push_back(std::move(*added));
    }
  }
  to.ring = std::max(to.ring, from.ring);
  to.target = to.current;
  if (to.geometry.strip_blocks() > longest_strip(members.journal_blocks)) {
    return fail(Errc::kRefused,
                "the journal of '{}' takes strips of up to {}; choose a smaller --strip",
                state.name, format_size(longest_strip(members.journal_blocks) * kBlockSize));
  }
  return to;
}

// A member that adds nothing to the loss may always go.
bool can_do_without(const State& state, MemberId id) {
  std::vector<MemberId> unreliable = with_damaged_tables(state);
  const bool whole_before = survives(state, unreliable);
  unreliable.push_back(id);
  return survives(state, std::span(&id, 1)) &&
         (survives(state, unreliable) || (!whole_before && state.is_spared(id)));
}

Status check_idle(const State& state) {
  if (state.migrating()) {
    return fail(Errc::kBusy, "'{}' is migrating already; let that finish with 'weft wait {}'",
                state.name, state.name);
  }
  if (const std::optional<JobKind> kind = pending_restore(state)) {
    return fail(Errc::kBusy, "a {} is under way; let it finish with 'weft wait {}'", name_of(*kind),
                state.name);
  }
  return {};
}

struct Proposal {
  MigrationPlan plan;
  std::vector<NewMember> new_members;
  MigrationForecast forecast;
};

Result<Proposal> propose(const Membership& members, const MigrationRequest& request) {
  const State& state = members.state;
  WEFT_TRY(check_idle(state));
  std::vector<NewMember> new_members;
  const Result<Shape> to = next_shape(members, request, new_members);
  WEFT_TRY(to);
  std::optional<u64> blocks;
  if (request.size) blocks = *request.size / kBlockSize;
  if (request.keep_size) blocks = state.shapes[0].blocks;
  const Result<MigrationPlan> plan = plan_migration(state.shapes[0], *to, blocks);
  WEFT_TRY(plan);

  State trial = state;
  for (const NewMember& one : new_members) trial.members[one.id] = {};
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
  return Proposal{*plan, std::move(new_members), forecast};
}

// By sampling, since counting could take as long as reading every table.
Task<Result<u64>> estimate_allocated(Array& array, u64 blocks) {
  const u64 samples = std::min(kAllocationSamples, blocks);
  Random random(blocks);
  u64 allocated = 0;
  for (u64 i = 0; i < samples; ++i) {
    const ArrayBlock block(blocks * i / samples + random.below(blocks / samples));
    const Result<std::vector<Extent>> extents =
        co_await array.extents(offset_of(block), kBlockSize, 1);
    if (!extents) co_return extents.error();
    if (extents->front().allocated) ++allocated;
  }
  co_return (blocks * allocated / samples) * kBlockSize;
}

}  // namespace

Task<Result<Permit>> Engine::begin_command() {
  Permit permit = co_await parts_->supervisor->lock();
  if (parts_->supervisor->stopping())
    co_return weft::fail(Errc::kShutdown, "the array is stopping");
  WEFT_CO_TRY(co_await parts_->volume.wait_until_allowed(Access::kJobWrite));
  WEFT_CO_TRY(co_await parts_->supervisor->reconcile());
  co_return permit;
}

Task<Status> Engine::fail(Slot slot) {
  const Result<Uuid> meant = member_in(parts_->members.state, slot);
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  Membership& members = parts_->members;
  {
    const Permit gate = co_await parts_->volume.exclude_all();
    // It leaves with its table saved, and so has the least to catch up on.
    WEFT_CO_TRY(co_await parts_->volume.reconfigure_excluded([](Sequence) {}));
    const Result<MemberId> id = id_of(members.state, meant);
    if (!id) co_return id.error();
    if (members.state.members.at(*id).presence != Presence::kIn) {
      const std::function<void()> mark = [&] {
        members.state.members.at(*id).presence = Presence::kFailed;
        members.note_change();
      };
      WEFT_CO_TRY(co_await members.publish(mark));
    } else if (!can_do_without(members.state, *id)) {
      co_return weft::fail(
          Errc::kRefused,
          "without slot {} some data could not be read; let any rebuild finish, or "
          "move it onto another member with 'weft replace'",
          slot.value);
    } else {
      WEFT_CO_TRY(co_await members.eject(*id));
    }
  }
  co_return co_await parts_->supervisor->reconcile();
}

Task<Status> Engine::fail_replacement(Slot slot) {
  const Result<Uuid> meant = member_in(parts_->members.state, slot);
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  Membership& members = parts_->members;
  {
    const Permit gate = co_await parts_->volume.exclude_all();
    const Result<MemberId> old = id_of(members.state, meant);
    if (!old) co_return old.error();
    const std::optional<MemberId> joining = members.state.replacement_of(*old);
    if (!joining || members.live(*joining) == nullptr) {
      co_return weft::fail(Errc::kNotFound, "nothing is joining slot {} now; see 'weft status {}'",
                           slot.value, members.state.name);
    }
    if (!members.whole()) {
      co_return weft::fail(
          Errc::kRefused,
          "'{0}' lacks more members than it tolerates; let this one join: 'weft wait {0}'",
          members.state.name);
    }
    WEFT_CO_TRY(co_await members.eject(*joining));
  }
  co_return co_await parts_->supervisor->reconcile();
}

Task<Status> Engine::online(DiskPtr disk, bool force) {
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  Result<Candidate> candidate = co_await read_candidate(std::move(disk));
  if (!candidate) {
    co_return weft::fail(candidate.error().code, "{}; use it as a new member with 'weft replace'",
                         candidate.error().message);
  }
  co_return co_await parts_->supervisor->take_back(std::move(*candidate), force);
}

Task<Status> Engine::replace(Slot slot, DiskPtr disk) {
  const Result<Uuid> meant = member_in(parts_->members.state, slot);
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  State& state = parts_->members.state;
  const Result<MemberId> old = id_of(state, meant);
  if (!old) co_return old.error();
  if (const std::optional<MemberId> other = state.replacement_of(*old)) {
    co_return weft::fail(Errc::kBusy, "slot {} is being replaced by {} already; see 'weft wait {}'",
                         slot.value, state.members.at(*other).path, state.name);
  }
  const Shape& largest =
      state.shapes[state.shapes.back().uses(*old) && state.shapes.back().ring > state.shapes[0].ring
                       ? 1
                       : 0];
  const Result<NewMember> added =
      prepare_new_member(parts_->members, {}, std::move(disk), largest.ring);
  if (!added) co_return added.error();
  const std::function<Status(Sequence)> link = [&](Sequence) -> Status {
    WEFT_TRY(id_of(state, meant));
    state.members.at(added->id).replaces = *old;
    state.last_job.reset();
    return {};
  };
  const std::vector<NewMember> new_members{*added};
  Status status = co_await enrol(parts_->volume, *parts_->supervisor, new_members, link);
  status.merge(co_await parts_->supervisor->reconcile());
  co_return status;
}

Task<Status> Engine::rebuild() {
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  const State& state = parts_->members.state;
  for (const auto& [id, member] : state.members) {
    if (member.presence != Presence::kIn) parts_->supervisor->rebuild_now(id);
  }
  WEFT_CO_TRY(co_await parts_->supervisor->reconcile());
  const auto degraded = [&](const Shape& shape) { return !missing_slots(state, shape).empty(); };
  if (!pending_restore(state) && std::ranges::any_of(state.shapes, degraded)) {
    co_return weft::fail(
        Errc::kRefused,
        "'{}' has no spare space left; use 'weft replace' or 'weft migrate --regroup'", state.name);
  }
  co_return Status();
}

Task<Status> Engine::scrub(bool check_only) {
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  State& state = parts_->members.state;
  if (state.scrub)
    co_return weft::fail(Errc::kBusy, "a scrub is under way; see 'weft wait {}'", state.name);
  const std::function<void(Sequence)> record = [&](Sequence) {
    state.scrub = {.check_only = check_only};
    state.scrub_findings = {.kind = JobKind::kScrub};
    state.last_job.reset();
  };
  co_return co_await parts_->supervisor->reconfigure(record);
}

Task<Status> Engine::cancel_scrub() {
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  State& state = parts_->members.state;
  if (!state.scrub) co_return weft::fail(Errc::kNotFound, "no scrub is under way");
  const std::function<void(Sequence)> forget = [&](Sequence) { state.scrub.reset(); };
  co_return co_await parts_->supervisor->reconfigure(forget);
}

Task<Status> Engine::pause(bool paused) {
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  const std::function<void(Sequence)> record = [&](Sequence) {
    parts_->members.state.paused = paused;
  };
  WEFT_CO_TRY(co_await parts_->volume.save(record));
  if (!paused) parts_->supervisor->try_again();
  parts_->members.changed.notify_all();
  co_return Status();
}

Task<Status> Engine::write_off() {
  const Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  const State& state = parts_->members.state;
  if (!parts_->members.whole()) {
    co_return weft::fail(Errc::kRefused,
                         "'{}' lacks more members than it tolerates; replace or rebuild them first",
                         state.name);
  }
  parts_->supervisor->write_off();
  co_return Status();
}

Task<Result<MigrationForecast>> Engine::migrate(MigrationRequest request) {
  WEFT_CO_TRY(check_idle(parts_->members.state));  // Its slots must be those that the caller saw.
  const Permit one_at_a_time = co_await parts_->migrations.acquire();
  Membership& members = parts_->members;
  Array& array = parts_->array;
  Result<Permit> permit = co_await begin_command();
  if (!permit) co_return permit.error();
  Result<Proposal> proposal = propose(members, request);
  if (!proposal) co_return proposal.error();
  const MigrationPlan& plan = proposal->plan;
  const u64 changes = members.changes();

  // These wait out a suspension as clients do, and the array cannot reopen under the lock.
  permit->release();
  const ArrayBlock end(plan.to.blocks);
  const bool shrinks = end < members.state.all_blocks().end;
  if (shrinks) WEFT_CO_TRY(co_await array.check_free_from(end));
  if (plan.migration.backward || plan.migration.cursor == ArrayBlock(0)) {
    const Result<u64> allocated = co_await estimate_allocated(array, plan.from.blocks);
    if (!allocated) co_return allocated.error();
    proposal->forecast.bytes_to_move = *allocated;
  }
  if (request.dry_run) co_return proposal->forecast;
  Status status;
  if (shrinks) {
    co_await array.limit_size(end);
    status = co_await array.check_free_from(end);
  }

  permit = co_await begin_command();
  if (!permit) status.merge(permit.error());
  const Error changed =
      weft::fail(Errc::kBusy, "the members changed meanwhile; see 'weft status {}' and try again",
                 members.state.name);
  if (members.changes() != changes) status.merge(changed);
  const std::function<Status(Sequence)> begin = [&](Sequence) -> Status {
    if (members.changes() != changes) return changed;
    State& state = members.state;
    state.shapes = {plan.from, plan.to};
    state.migration = plan.migration;
    state.last_job.reset();
    state.lost.remove({offset_of(end).value, u64{1} << 62});
    state.unrepaired.remove({offset_of(end).value, u64{1} << 62});
    return {};
  };
  if (status)
    status = co_await enrol(parts_->volume, *parts_->supervisor, proposal->new_members, begin);
  array.lift_limit();
  if (permit) status.merge(co_await parts_->supervisor->reconcile());
  if (!status) co_return status.error();
  co_return proposal->forecast;
}

}  // namespace weft
