#include "lib/array/state/health.h"
#include "lib/jobs/conversion_plan.h"
#include "lib/jobs/migration_plan.h"
#include "lib/jobs/new_disks.h"
#include "lib/jobs/upgrade.h"

namespace weft {
namespace {

struct UpgradePlan {
  UpgradeForecast forecast;
  u64 ring = 0;
  std::optional<MigrationPlan> migration{};
};

// With a ring of at least `least` blocks.
UpgradePlan plan_within(const Membership& members, u64 least) {
  const State& state = members.state();
  UpgradePlan plan{
      {.format_before = state.format, .format_after = kFormatVersion, .overwrites_once = true},
      state.shapes[0].ring};
  UpgradeForecast& forecast = plan.forecast;
  for (const auto& [id, record] : state.members) {
    const Member* member = members.live(id);
    if (member == nullptr) ++forecast.members_out;
    if (member == nullptr || member->areas().indexed) continue;
    const u64 size = member->channel.disk()->size();
    std::optional<Areas> areas = member->areas();
    if (!areas->segmented()) areas = plan_conversion(*areas, size, least);
    ++(areas ? forecast.members_to_convert : forecast.members_without_room);
    if (!areas || areas->spare_places() < kLeastSparePlaces) forecast.overwrites_once = false;
    if (areas && !member->areas().segmented())
      plan.ring = std::min(plan.ring, ring_within(areas->usable_blocks(size)));
  }
  return plan;
}

UpgradePlan plan_upgrade(const Membership& members) {
  const Shape& shape = members.state().shapes[0];
  UpgradePlan plain = plan_within(members, least_ring(shape));
  if (plain.forecast.members_without_room == 0 || !members.whole()) return plain;
  UpgradePlan longer = plan_within(members, least_ring_after_migration(shape));
  if (longer.forecast.members_to_convert <= plain.forecast.members_to_convert) return plain;
  longer.migration = plan_shorter_ring(shape, longer.ring);
  if (!longer.migration) return plain;
  longer.forecast.migrates = true;
  longer.ring = shape.ring;
  return longer;
}

}  // namespace

Task<Result<UpgradeForecast>> start_upgrade(Supervisor& supervisor, bool dry_run) {
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  const Membership& members = supervisor.volume().members();
  const State& state = members.state();
  if (const std::optional<JobReport> job = pending_job(state);
      job && job->kind != JobKind::kScrub) {
    co_return fail(Errc::kBusy,
                   "'{0}' has a job under way ({1}); let it finish with: weft wait {0}", state.name,
                   name_of(job->kind));
  }
  notice_growth(supervisor.volume());
  const UpgradePlan plan = plan_upgrade(members);
  if (dry_run || (state.format == kFormatVersion && plan.forecast.members_to_convert == 0))
    co_return plan.forecast;

  const u64 changes = members.changes();
  bool begun = false;
  const Transition begin = [&](StateMachine& machine) {
    if (members.changes() != changes) return;
    begun = true;
    machine.upgrade(plan.ring,
                    log_capacity_for(state.shapes[0].geometry, members.journal_blocks()));
    if (const std::optional<MigrationPlan>& move = plan.migration)
      machine.begin_migration(move->from, move->to, move->migration, {});
  };
  WEFT_CO_TRY(co_await supervisor.reconciler().reconfigure(begin));
  if (begun) co_return plan.forecast;
  co_return fail(Errc::kBusy, "the members changed meanwhile; see 'weft status {}' and try again",
                 state.name);
}

}  // namespace weft
