// What a member that comes back may be believed to hold. Nothing here does I/O.
//
// The member list says when it left, and its own label says what it had saved by then. An old image
// of a disk has less than the member list remembers, so the lesser of the two counts.
#pragma once

#include "lib/array/members/assembly.h"

namespace weft {

// Whether its table lacks no batch up to the state's tail, and none of its cells has changed hands.
bool missed_nothing(const State& state, const Candidate& candidate);

// Brings it in at the checkpoint `sequence`: as whole if it missed nothing, else as behind.
// With `apart`, it was written separately, and nothing on it is believed.
void admit(State& state, const Candidate& candidate, Sequence sequence, bool apart);

}  // namespace weft
