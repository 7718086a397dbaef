// How long one member's reads, or its writes, have taken. As in the kernel's disk statistics, the
// times include commands that are still under way.
#pragma once

#include "lib/runtime/loop.h"

namespace weft {

struct CommandTimes {
  u64 commands = 0;  // That have ended.
  u64 bytes = 0;
  Duration waited{};  // By all commands together.
  Duration busy{};    // With any under way.
};

class CommandTimer {
 public:
  Instant begin() {
    advance();
    ++under_way_;
    return counted_to_;
  }
  Instant end(u64 bytes) {
    advance();
    --under_way_;
    ++times_.commands;
    times_.bytes += bytes;
    return counted_to_;
  }
  // Since the last call.
  CommandTimes take() {
    advance();
    return std::exchange(times_, {});
  }

 private:
  void advance() {
    const Instant time = now();
    const Duration passed = time - std::exchange(counted_to_, time);
    times_.waited += under_way_ * passed;
    if (under_way_ > 0) times_.busy += passed;
  }

  CommandTimes times_;
  u32 under_way_ = 0;
  Instant counted_to_{};
};

}  // namespace weft
