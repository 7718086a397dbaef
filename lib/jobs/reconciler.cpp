#include "lib/jobs/reconciler.h"

#include <algorithm>

#include "lib/array/state/health.h"

namespace weft {

Task<Status> Reconciler::reconcile() {
  WEFT_CO_TRY(co_await members_.record_failures());
  schedule_.note_absences();
  if (members_.mode() == Mode::kWritable && schedule_.would_retarget(now())) {
    const Transition nothing = [](StateMachine&) {};
    WEFT_CO_TRY(co_await reconfigure(nothing));
  }
  if (drained_member()) WEFT_CO_TRY(co_await eject_drained());
  co_await close_departed();
  co_return Status();
}

std::optional<MemberId> Reconciler::drained_member() const {
  const State& state = members_.state();
  if (members_.mode() != Mode::kWritable) return std::nullopt;
  for (const auto& [id, member] : state.members) {
    if (member.failing != Symptom::kNone && members_.live(id) != nullptr && state.is_spared(id) &&
        can_do_without(state, id, members_.silent_ids())) {
      return id;
    }
  }
  return std::nullopt;
}

// After a checkpoint, so that it holds no copy of a manifest.
Task<Status> Reconciler::eject_drained() {
  const Permit gate = co_await volume_.exclude_all();
  const Transition nothing = [](StateMachine&) {};
  WEFT_CO_TRY(co_await volume_.reconfigure_excluded(nothing));
  while (const std::optional<MemberId> id = drained_member())
    WEFT_CO_TRY(co_await members_.eject(*id, Ejection::kDrained));
  co_return Status();
}

Task<Status> Reconciler::reconfigure(Transition change) {
  const Transition both = [&](StateMachine& machine) {
    change(machine);
    after_change(machine);
  };
  co_return co_await volume_.reconfigure(both);
}

void Reconciler::after_change(StateMachine& machine) {
  const State& state = machine.state();
  machine.retire_unused();
  schedule_.note_absences();
  std::optional<MemberId> not_replaced;
  for (const auto& [id, member] : state.members) {
    if (member.is_abandoned_replacement()) not_replaced = member.replaces;
  }
  machine.retarget(schedule_.due_at(now()));
  if (not_replaced && state.last_job) monitor_.announce_end(*state.last_job, not_replaced);
}

// A retired member's labels go too, or it could one day open as an array of its own.
Task<> Reconciler::close_departed() {
  const auto has_left = [this](MemberId id) {
    const auto record = members_.state().members.find(id);
    return record == members_.state().members.end() || record->second.presence != Presence::kIn;
  };
  if (std::ranges::none_of(members_.open_ids(), has_left)) co_return;
  std::vector<DiskPtr> retired;
  {
    const Permit gate = co_await volume_.exclude_all();
    if (const Status recorded = co_await members_.record_failures(); !recorded) co_return;
    for (const MemberId id : std::vector(members_.open_ids())) {
      if (!has_left(id)) continue;
      const bool works = members_.live(id) != nullptr;
      DiskPtr disk = members_.detach(id);
      if (works) retired.push_back(std::move(disk));
    }
  }
  for (const DiskPtr& disk : retired)
    (void)co_await erase_labels(*disk);  // It is not ours any more.
}

}  // namespace weft
