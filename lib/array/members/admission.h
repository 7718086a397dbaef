// What a member that comes back may be believed to hold. Nothing here does I/O.
//
// The array's state says when it left, and its own label says what it had saved by then. An old
// image of a disk has less than the state remembers, so the lesser of the two counts.
//
//     sequence     10          20          24      27          30
//     array     checkpoint  checkpoint  D leaves  a write   checkpoint: D is admitted
//
//     D as it left              its tail is 20, so `behind` is 20: it may lack anything after that
//     an older image of D       its tail is 10, so `behind` is 10
//     D, with no write at 27    `written` is at most 20: it missed nothing, and is whole at once
//
// Its journal is never believed, so only the checkpoint before it left counts.
//
// If a rebuild or a migration has reassigned any cell since that checkpoint (State::moved), a spare
// cell of D may be meant for another strip now, with no write to show it. Then `behind` is 0: it
// may lack anything. The cells of its own slot are not affected, so `intact` still holds for them:
// see stripe/internal/unchanged.h.
#pragma once

#include "lib/array/members/candidate.h"
#include "lib/array/state/state_machine.h"

namespace weft {

// In both, the candidate is one of the state's members, and has not diverged. One that cannot
// be shown to be of its history is not believed at all.

// Whether its table lacks no batch up to the state's tail, and none of its cells has been
// reassigned.
bool missed_nothing(const State& state, const Candidate& candidate);
Trust trust_in(const State& state, const Candidate& candidate);

}  // namespace weft
