// The constants of a modelled drive, and the drives that are sold today.
#pragma once

#include "lib/base/units.h"

namespace weft {

struct DriveSpec {
  u64 capacity = 0;
  // A platter has one zone. Flash has none, and moves `track` bytes in the time of a `revolution`.
  bool rotating = true;
  u64 track = 0;
  Duration revolution{};
  u64 heads = 1;
  Duration head_switch{};  // With none, the tracks are one spiral.
  Duration least_seek{};
  Duration mean_seek{};  // Between random cylinders. A seek grows as the root of its distance.
  Duration read_jump{};  // What flash takes for a command that does not follow the last.
  Duration write_jump{};

  size_t queue = 1;                     // The nearest of so many oldest commands is served next.
  bool sorts_by_rotation = false;       // Otherwise, nearness is the seek alone.
  Duration patience = Duration::max();  // A command that has waited longer goes first.
  Duration latency{};                   // Of every answer. The drive works on meanwhile.
  u64 write_cache = 0;
  u64 read_ahead = 0;  // How far it reads on when idle. With none, it has no read cache.

  // Bytes a second, within a track.
  [[nodiscard]] double rate() const { return 1e9 * track / revolution.count(); }
};

struct HardDiskRatings {
  double rate = 230e6;
  double mean_seek = 8.3e-3;
  double rpm = 7200;
};

constexpr DriveSpec hard_disk(u64 capacity, const HardDiskRatings& ratings = {}) {
  using namespace std::chrono_literals;
  return {.capacity = capacity,
          .track = static_cast<u64>(ratings.rate * 60 / ratings.rpm),
          .revolution = Duration(static_cast<u64>(60e9 / ratings.rpm)),
          .least_seek = 800us,
          .mean_seek = Duration(static_cast<u64>(ratings.mean_seek * 1e9)),
          .queue = 64,
          .sorts_by_rotation = true,
          .patience = 500ms,
          .latency = 100us,
          .write_cache = 64 * kMiB,
          .read_ahead = 2 * kMiB};
}

inline constexpr double kSataRate = 530e6;

constexpr DriveSpec flash_disk(u64 capacity, double rate = kSataRate) {
  using namespace std::chrono_literals;
  return {.capacity = capacity,
          .rotating = false,
          .track = static_cast<u64>(rate / 100),
          .revolution = 10ms,
          .read_jump = 10us,
          .write_jump = 25us,
          .queue = 64,
          .sorts_by_rotation = true,
          .patience = 500ms,
          .latency = 100us,
          .write_cache = 64 * kMiB};
}

}  // namespace weft
