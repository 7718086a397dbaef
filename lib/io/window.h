// How much of a remote member's reads, or of its writes, may be in flight.
//
// What has been sent can be neither overtaken nor recalled, so the window follows the latency: it
// is as wide as keeps a command's wait behind the others near kQueueDelay.
#pragma once

#include <algorithm>
#include <bit>

#include "lib/base/units.h"

namespace weft {

class Window {
 public:
  // What a small command counts as, which bounds the number of commands too.
  static constexpr u64 kLeastCost = 16 * kKiB;

  // Two commands fit, so that the link is busy while one of them is being answered.
  [[nodiscard]] u64 largest_command() const { return std::bit_floor(width_ / 2); }
  [[nodiscard]] bool admits(u64 size) const { return load_ + cost(size) <= width_; }
  // Call these when a command has to wait, or to be split. Only then does the window grow.
  void note_full() { wanted_ = load_; }
  void note_split() { wanted_ = std::max(wanted_, largest_command()); }

  // Returns the load with this command in it, for leave().
  u64 enter(u64 size) {
    load_ += cost(size);
    return load_;
  }
  // `idle_latency` is what a small command takes when it is alone.
  void leave(u64 size, u64 load, Duration latency, Duration idle_latency) {
    load_ -= cost(size);
    const u64 growth = std::min(cost(size), wanted_);
    wanted_ -= growth;
    const std::chrono::duration<double> target = kQueueDelay + idle_latency;
    const double fitting = static_cast<double>(load) * (target / std::max(latency, Duration(1)));
    const auto limit = static_cast<u64>(std::clamp<double>(fitting, kNarrowest, kWidest));
    width_ =
        latency > target ? std::min(width_, limit) : std::clamp(limit, width_, width_ + growth);
  }

 private:
  static constexpr Duration kQueueDelay = std::chrono::milliseconds(500);
  static constexpr u64 kNarrowest = 64 * kKiB;
  static constexpr u64 kWidest = 8 * kMiB;

  static u64 cost(u64 size) { return std::max(size, kLeastCost); }

  u64 width_ = 256 * kKiB;
  u64 load_ = 0;
  u64 wanted_ = 0;  // By how much it may still grow.
};

}  // namespace weft
