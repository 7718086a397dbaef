// Judges members by their errors and their speed, over time and against each other. It does no I/O.
//
// 1. One cause, such as a loose cable or a stray dd, gives a burst of errors. So only a few count
// in
//    any second; more if they are bad sectors that a rewrite has mended, which no cable explains.
// 2. A member is slow only if it is so both by latency and by service time. A deep queue raises the
//    first alone, and so does being the busiest.
// 3. A fault that most members have is not theirs. It is reported as shared, and blames nobody.
#pragma once

#include <array>
#include <deque>
#include <map>
#include <optional>
#include <vector>

#include "lib/array/members/damage_log.h"
#include "lib/array/settings.h"
#include "lib/store/command_times.h"

namespace weft {

// What is known of one member at the end of about a second.
struct Observation {
  MemberId id;
  Uuid uuid;
  bool judged = false;  // It is in and whole, and has its share of the work.
  u64 errors = 0;       // So far, in reads and checksums.
  FaultCounts faults{};
  std::array<CommandTimes, 2> times{};  // Of reads and of writes, in that second.
  bool unreadable = false;
  bool stays_unreadable = false;  // For longer than a passing fault would last.
};

struct Diagnosis {
  std::map<MemberId, Symptom> failing;
  std::vector<MemberId> slow;  // Not yet for long enough to be failing, perhaps.
  bool most_unreadable = false;
  bool shared_fault = false;  // That has lasted, or most members have passed the error limit.
};

class FaultDetector {
 public:
  // One for each member of the array.
  Diagnosis judge(const std::vector<Observation>& observations, Duration elapsed,
                  const Settings& settings);
  void forget(MemberId id) {
    histories_.erase(id);
    errors_shared_at_.reset();
  }

 private:
  struct Speed {
    Duration latency{};
    Duration service_time{};
    Instant measured = Instant::min();
    Duration slow_for{};
  };
  struct FaultHistory {
    Uuid uuid;
    u64 errors = 0;
    FaultCounts faults{};
    std::deque<std::pair<Instant, u64>> recent{};  // Errors that count, in a few dozen parts.
    u64 score = 0;                                 // Their sum.
    std::array<Speed, 2> speeds{};
  };

  static void add_errors(FaultHistory& history, const Observation& seen, const Settings& settings);
  void judge_errors(const std::vector<Observation>& observations, const Settings& settings,
                    Diagnosis& diagnosis);
  void judge_speed(const std::vector<Observation>& observations, size_t direction, Duration elapsed,
                   const Settings& settings);

  std::map<MemberId, FaultHistory> histories_;
  std::optional<Instant> errors_shared_at_;
  Duration most_unreadable_for_{};
};

}  // namespace weft
