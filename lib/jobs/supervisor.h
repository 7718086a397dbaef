// Starts and stops all that keeps an active array going, and lets commands in one at a time.
#pragma once

#include "lib/jobs/member_watch.h"
#include "lib/jobs/reconnector.h"

namespace weft {

class Supervisor {
 public:
  Supervisor(Host& host, Volume& volume, Array& array)
      : volume_(volume),
        monitor_(volume),
        reconciler_(volume, monitor_),
        jobs_(volume, reconciler_, monitor_, stopping_),
        reconnector_(host, volume, array, reconciler_, monitor_, jobs_, stopping_),
        member_watch_(volume, jobs_.verifier(), stopping_) {}

  Task<> start(OtherDisks others);
  Task<> stop();

  // Returns the Reconciler's lock, with the array writable and reconciled.
  Task<Result<Permit>> begin_command();
  // Adds the jobs and the warnings, which the labels do not know in full. The members must be in
  // the order of their ids.
  void annotate(Report& report) const;

  Volume& volume() { return volume_; }
  Reconciler& reconciler() { return reconciler_; }
  JobRunner& jobs() { return jobs_; }
  Reconnector& reconnector() { return reconnector_; }
  MemberWatch& member_watch() { return member_watch_; }

 private:
  Task<> watch();
  Task<> save_if_idle();
  Task<> keep_index_loaded();

  Volume& volume_;
  bool stopping_ = false;
  Monitor monitor_;
  Reconciler reconciler_;
  JobRunner jobs_;
  Reconnector reconnector_;
  MemberWatch member_watch_;
  Group tasks_;
  Instant saved_at_{};
};

}  // namespace weft
