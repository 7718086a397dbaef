// Which avoided positions a plan's outputs really need.
#pragma once

#include "lib/code/equations.h"
#include "lib/plan/plan.h"

namespace weft {

// Positions of `avoid` that, with those neither avoided nor missing, give every output of `plan`.
// None of them can be left out. No smaller set exists if the code is MDS with one element a strip,
// or if at most 7 of at most 128 positions are avoided; in general that problem is NP-hard.
Bits unavoidable(const Equations& equations, const Plan& plan, const Bits& missing,
                 const Bits& avoid);

}  // namespace weft
