// Decides from the member list where every slot's contents should lie. Nothing here does I/O.
#pragma once

#include <set>
#include <vector>

#include "lib/array/state/state.h"

namespace weft {

// Sets each shape's target: spares for the missing members in `due`, and the way back for spared
// or replaced ones. A replacement that has left is dropped. Returns whether anything changed.
bool retarget(State& state, const std::set<MemberId>& due, Sequence sequence);

// Takes out of the member list the members that no shape uses any more.
void retire_unused(State& state);

// The absent members for which a rebuild would be in vain: their whole domain is away, and there
// are too few spares for all of it.
std::set<MemberId> away_with_their_domain(const State& state);

}  // namespace weft
