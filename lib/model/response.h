// Response times of spinning disks (Bestavros, Chen and Wong). A request goes to n members and is
// done when any m have answered. Times are in seconds.
#pragma once

#include <optional>

#include "lib/base/units.h"

namespace weft {

struct Drive {
  double seek = 0.016;  // A full stroke. Seek time is linear in distance.
  double revolution = 60.0 / 7200;
  double rate = 200.0 * kMiB;  // Bytes a second.
};

enum class Synchrony : u8 { kArmsAndSpindles, kArms, kNone };

struct ServiceTime {
  double seek = 0;
  double latency = 0;
  double transfer = 0;

  [[nodiscard]] double total() const { return seek + latency + transfer; }
};

// The means of the m-th shortest of n independent delays, as shares of a stroke or a revolution.
double seek_share(u32 n, u32 m);
double latency_share(u32 n, u32 m);

// Without synchrony this is an upper bound.
ServiceTime service_time(const Drive& drive, Synchrony synchrony, u32 n, u32 m, double bytes);

// The mean wait in an M/M/s queue. Nothing if requests arrive faster than they are served.
std::optional<double> queueing_time(u32 servers, double arrivals, double service);

}  // namespace weft
