// REO's RAID engine: one way from any code, faults and request to a plan.
#pragma once

#include <optional>

#include "lib/code/equations.h"
#include "lib/plan/plan.h"

namespace weft {

struct Tuning {
  Strategy strategy = Strategy::kAuto;
  Objective objective = Objective::kCommands;
  // In place of a strategy: compute the parity at these positions, and increment the rest.
  std::optional<Bits> computed{};
};

Plan derive_plan(const Equations& equations, const Request& request, const Tuning& tuning);

}  // namespace weft
