// Decides when each command goes to one hard disk. It only delays commands, so nothing that is
// promised rests on it.
//
// 1. Streams and jobs wait in elevators, with reads and writes apart: the disk's own cache gathers
//    the writes, and it changes between the two at the end of a run.
// 2. Metadata goes at once. So do clients' commands, except in a job's turn (see TimeShare).
// 3. A disk serves what is nearest, and so would let a long run starve those. The elevators stop
//    once one of them has been passed by a run's worth, until it has ended.
#pragma once

#include <array>
#include <list>

#include "lib/runtime/sync.h"
#include "lib/store/elevator.h"
#include "lib/store/io_class.h"
#include "lib/store/time_share.h"

namespace weft {

class Scheduler {
 public:
  // One command. Await begin() before issuing it, and destroy this when it has ended.
  class Ticket {
   public:
    Ticket(Scheduler& owner, IoClass io_class, bool write, MemberOffset offset, u64 length);
    Ticket(const Ticket&) = delete;
    Ticket& operator=(const Ticket&) = delete;
    ~Ticket();

    Task<> begin();

   private:
    Scheduler& owner_;
    IoClass io_class_;
    Elevator* elevator_;  // Null if it needs none.
    Elevator::QueuedCommand entry_;
    std::list<u64>::iterator mark_;
  };

  explicit Scheduler(TimeShare& share);
  Scheduler(const Scheduler&) = delete;
  Scheduler& operator=(const Scheduler&) = delete;
  ~Scheduler() { share_.forget(listener_); }

  // Waiting or issued.
  [[nodiscard]] u64 job_bytes() const { return jobs_[0].bytes() + jobs_[1].bytes(); }

 private:
  using Elevators = std::array<Elevator, 2>;  // Reads, writes.

  [[nodiscard]] bool admits_clients() const;
  [[nodiscard]] bool admits_jobs() const;
  void issue();
  void issue_from(Elevators& elevators);

  TimeShare& share_;
  TimeShare::Listeners::iterator listener_;
  Elevators streams_;
  Elevators jobs_;
  Signal clients_admitted_;
  u32 client_commands_ = 0;  // Streams' too.
  u64 job_progress_ = 0;     // In this turn.
  u64 passed_ = 0;           // All bytes that the elevators have issued.
  std::list<u64> marks_;     // That count when each other command was issued, oldest first.
};

}  // namespace weft
