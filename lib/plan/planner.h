// REO's RAID engine and optimizer: from a code and a request to a plan.
#pragma once

#include <memory>

#include "lib/code/code.h"
#include "lib/plan/plan.h"

namespace weft {

using PlanPtr = std::shared_ptr<const Plan>;

// Remembers plans by their request, in a few MiB at most. Not thread-safe.
class Planner {
 public:
  explicit Planner(CodePtr code);

  void tune(Strategy strategy, Objective objective);
  PlanPtr plan(const Request& request);
};

}  // namespace weft
