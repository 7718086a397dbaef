#include "lib/jobs/reconciler.h"

#include <algorithm>

namespace weft {

Task<Status> Reconciler::reconcile() {
  WEFT_CO_TRY(co_await members_.record_failures());
  schedule_.note_absences();
  if (members_.mode() == Mode::kWritable && schedule_.would_retarget(now())) {
    const Transition nothing = [](StateMachine&) {};
    WEFT_CO_TRY(co_await reconfigure(nothing));
  }
  co_await close_departed();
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
  const size_t members = state.members.size();
  machine.retarget(schedule_.due_at(now()));
  const bool dropped_a_replacement = state.members.size() < members;
  if (dropped_a_replacement && state.last_job) monitor_.announce_end(*state.last_job);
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
