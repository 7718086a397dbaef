// What can be changed while an array runs.
#pragma once

#include "lib/base/units.h"
#include "lib/plan/plan.h"

namespace weft {

inline constexpr u64 kMinCacheSize = kMiB;

struct Settings {
  bool auto_rebuild = true;
  Duration rebuild_delay = std::chrono::minutes(10);
  u64 job_rate = 0;             // Bytes a second that a job restores, verifies or moves; 0: no cap.
  u64 cache_size = 128 * kMiB;  // Half holds blocks, a quarter table pages, a quarter work.
  Strategy strategy = Strategy::kAuto;
  Objective objective = Objective::kCommands;
  u32 window = 2;  // Stripes on each side of a victim that are written with it.
  Duration member_timeout = std::chrono::seconds(30);  // Also how long a suspended array holds I/O.
  Duration probe_interval = std::chrono::minutes(1);   // Between probes of an idle member; 0: none.
  u32 error_limit = 50;  // A member with so many errors within the window is failing; 0: never.
  Duration error_window = std::chrono::hours(24);
  // So is one whose commands take this long, and far longer than the others', for `slow_time`.
  Duration slow_limit = std::chrono::milliseconds(100);  // 0: never.
  Duration slow_time = std::chrono::seconds(30);
  bool discard = true;  // Whether trimmed space is given back to the members.
};

}  // namespace weft
