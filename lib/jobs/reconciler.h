// Makes the rest follow when members come and go: points the shapes at the right targets, retires
// the members that no shape uses, fails those that have been drained, and closes those that have
// left.
#pragma once

#include "lib/jobs/monitor.h"
#include "lib/jobs/rebuild_schedule.h"

namespace weft {

class Reconciler {
 public:
  Reconciler(Volume& volume, Monitor& monitor)
      : volume_(volume), members_(volume.members()), monitor_(monitor), schedule_(volume) {}

  // One at a time changes the members. The next two need it.
  Semaphore::Acquire lock() { return lock_.acquire(); }
  // Records failures, brings the targets up to date, and closes the members that have left.
  Task<Status> reconcile();
  // Applies `change`, and then sets the targets that follow from it, in one checkpoint.
  Task<Status> reconfigure(Transition change);
  // What reconfigure() does after the change, for a caller with its own checkpoint.
  void after_change(StateMachine& machine);

  // A failing member that holds nothing any more, and that the next reconcile() will fail.
  [[nodiscard]] std::optional<MemberId> drained_member() const;

  RebuildSchedule& schedule() { return schedule_; }
  [[nodiscard]] const RebuildSchedule& schedule() const { return schedule_; }

 private:
  Task<Status> eject_drained();
  Task<> close_departed();

  Volume& volume_;
  Membership& members_;
  Monitor& monitor_;
  RebuildSchedule schedule_;
  Semaphore lock_;
};

}  // namespace weft
