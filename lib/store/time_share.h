// Divides the time of an array's hard disks between clients and jobs.
//
// While clients keep the disks busy, the two take turns on all members at once. If each member took
// its own turns, a client's whole queue would gather at whichever is serving a job, and the others
// would stand idle. A job's turn is measured in bytes and the clients' follows from how long that
// took, so the shares hold at any speed of disk.
#pragma once

#include <functional>
#include <list>
#include <optional>

#include "lib/runtime/loop.h"
#include "lib/store/activity.h"

namespace weft {

class TimeShare {
 public:
  enum class TurnOf : u8 {
    kShared,  // Clients are few. They go first on the members that they are using.
    kClients,
    kJobs,
  };
  using Listeners = std::list<std::function<void()>>;

  TimeShare() = default;
  TimeShare(const TimeShare&) = delete;
  TimeShare& operator=(const TimeShare&) = delete;

  // `call` runs when the turn changes, and when writes are held or let go.
  Listeners::iterator listen(std::function<void()> call) {
    return listeners_.insert(listeners_.end(), std::move(call));
  }
  void forget(Listeners::iterator listener) { listeners_.erase(listener); }

  [[nodiscard]] TurnOf turn() const { return turn_; }
  // Jobs then get most of the time.
  void put_jobs_first(bool first) { jobs_first_ = first; }

  // For a checkpoint, whose flushes would each wait for whatever the disks' caches took meanwhile.
  void hold_bulk_writes(bool held);
  [[nodiscard]] bool holds_bulk_writes() const { return bulk_writes_held_; }

  // Clients' commands, from when they are asked for until they end.
  Activity& clients() { return clients_; }
  // The same for jobs.
  void begin_job_command();
  void end_job_command();
  // `bytes` is what one member has done for jobs in this turn.
  void note_job_progress(u64 bytes);

 private:
  void review();
  void begin_turn(TurnOf turn, Duration length);
  void set_timer();

  Listeners listeners_;
  Activity clients_;
  u64 job_commands_ = 0;
  bool jobs_first_ = false;
  bool bulk_writes_held_ = false;

  TurnOf turn_ = TurnOf::kShared;
  Instant began_{};
  Instant ends_{};
  Duration client_time_{};  // Their total when it began.
  double client_share_ = 0;
  std::optional<Loop::Timers::iterator> timer_;  // Only while jobs have commands.
};

}  // namespace weft
