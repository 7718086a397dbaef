// Decides from the members' presence where every slot's contents should lie.
#pragma once

#include <set>
#include <vector>

#include "lib/array/state/state.h"

namespace weft {

// The target that each shape should have: spares for the missing members in `due`, what spares are
// left for the failing ones in it, and the way back for spared or replaced ones.
std::vector<Assignment> wanted_targets(const State& state, const std::set<MemberId>& due);

// Whether the shape's present target moves something that `wanted` does not.
bool undoes_a_move(const Shape& shape, const Assignment& wanted);

// Whether StateMachine::retarget() would change anything.
bool needs_retargeting(const State& state, const std::set<MemberId>& due);

// The absent members for which a rebuild would be in vain: their whole domain is away, and there
// are too few spares for all of it.
std::set<MemberId> away_with_their_domain(const State& state);

}  // namespace weft
