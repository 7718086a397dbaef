// REO's optimizer: picks the cheapest way to each goal, counting shared reads once.
#pragma once

#include <array>
#include <vector>

#include "lib/code/solver.h"
#include "lib/plan/cost.h"
#include "lib/plan/goal.h"

namespace weft {

// Lower is better. Fewer avoided reads come first, then the objective; the rest break ties.
using Score = std::array<u32, 5>;
inline Score score_of(const Cost& cost, Objective objective) {
  return {cost.avoided, cost.of(objective), cost.commands, cost.xors, cost.elements};
}

// Sets each goal's method.
void choose_methods(const Code& code, const Request& request, Strategy strategy,
                    Objective objective, std::vector<Goal>& goals);

// Improves the chosen ways by trading the equations that recover missing positions for others.
// The work is bounded.
void exchange_equations(const Code& code, const Request& request, Solver& solver, Strategy strategy,
                        Objective objective, std::vector<Goal>& goals);

}  // namespace weft
