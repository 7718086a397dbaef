// Whether two labels of one array tell one history.
//
// A copy of an array has the original's UUIDs, and once both are used their counters rise alike.
// What differs is the random id of each activation. A state lists those that led to it, each with
// the last checkpoint that the next one built on:
//
//     original   a, until 10 -- b, until 25 -- c, now at 40
//     copy       a, until 10 -- b, until 18 -- x, now at 40       copied while b ran, and used
//
// The newest activation that both have is b, and they share it through checkpoint 18. A label with
// a tail up to 18 is a past of both. One with a later tail is a past of only one.
#pragma once

#include "lib/array/state/state.h"

namespace weft {

enum class Kinship : u8 {
  kSame,     // It is our present or our past. At most it began an activation that came to nothing.
  kParted,   // It has a checkpoint that we never had, and so perhaps writes.
  kUnknown,  // It is older than our list, which release 1.0.0 does not keep.
};

struct Relation {
  Kinship kinship = Kinship::kUnknown;
  Sequence shared_through{kMaxSequence};  // Its checkpoints after this one are not ours.
};

Relation relate(const State& ours, const State& theirs);

}  // namespace weft
