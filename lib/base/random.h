// SplitMix64. Its sequence is part of the format, so it never comes from the standard library.
#pragma once

#include "lib/base/units.h"

namespace weft {

class Random {
 public:
  explicit constexpr Random(u64 seed) : state_(seed) {}

  constexpr u64 next() {
    u64 z = state_ += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }
  constexpr u64 below(u64 bound) { return next() % bound; }
  constexpr u64 between(u64 least, u64 most) { return least + below(most - least + 1); }
  constexpr bool one_in(u64 count) { return below(count) == 0; }
  // Uniform in [0, 1).
  constexpr double fraction() { return static_cast<double>(next() >> 11) * 0x1p-53; }

 private:
  u64 state_;
};

}  // namespace weft
