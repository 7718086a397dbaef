// A queue that gives a hard disk its commands in long ascending runs. It does no I/O.
//
// 1. A run goes on while a command waits just ahead of it. The next is the run that holds the
//    oldest command, so nothing waits for more than the runs that are older.
// 2. Until the run before it has ended, a run has only its first command at the disk. Given more,
//    the disk would begin with whichever comes under the head first, and go back for the rest.
#pragma once

#include <coroutine>
#include <map>
#include <optional>

#include "lib/base/units.h"

namespace weft {

class Elevator {
 public:
  // It must stay where it is from add() until finish().
  struct QueuedCommand {
    MemberOffset offset;
    u64 length = 0;
    std::coroutine_handle<> waiter{};
    u64 arrival = 0;
    u64 run = 0;
    bool seeks = false;  // It begins a run.
  };

  void add(QueuedCommand& entry);
  // The command to issue now, or null if none waits or the disk has enough.
  QueuedCommand* take();
  void finish(const QueuedCommand& entry);

  // Waiting or issued.
  [[nodiscard]] u64 bytes() const { return bytes_; }

 private:
  using ByOffset = std::multimap<MemberOffset, QueuedCommand*>;

  [[nodiscard]] ByOffset::iterator start_of_oldest_run();

  ByOffset by_offset_;
  std::map<u64, ByOffset::iterator> by_arrival_;
  u64 arrivals_ = 0;
  u64 bytes_ = 0;

  MemberOffset head_;  // The end of the last command issued.
  u64 run_ = 0;
  u64 run_bytes_ = 0;
  u64 issued_bytes_ = 0;
  u32 issued_ = 0;
  u32 issued_earlier_ = 0;  // Of runs before this one.
};

}  // namespace weft
