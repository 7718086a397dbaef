// How many strips a matrix can lose, found by trying sets of them.
#pragma once

#include "lib/code/code.h"

namespace weft {

struct Tolerance {
  u32 losses = 0;     // Every set of this many strips can be lost.
  bool exact = true;  // Some larger set cannot. False if there were too many sets to try.
};

// Ignores code.tolerance(). Gives up after about a second's work, counted in steps so that every
// machine finds the same.
Tolerance find_tolerance(const Code& code);

}  // namespace weft
