// A layout against the eight goals of the PDDL paper, and Prime-groups' write parallelism.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/layout/balance.h"

namespace weft {

struct LayoutGoal {
  std::string name;
  std::optional<bool> met;  // Nothing if it does not apply.
  std::string measure;      // What was counted, for a person.
};

struct WorkingSet {
  u32 strips = 0;      // Consecutive data strips read.
  double members = 0;  // That they lie on, on average.
};

struct LayoutScore {
  Balance balance;
  std::optional<RebuildLoad>
      second{};  // Nothing if it would lose data, or takes too long to count.
  bool survives_second = false;
  std::vector<LayoutGoal> goals{};  // In the paper's order; write parallelism is the ninth.
  std::vector<WorkingSet> working_sets{};
};

LayoutScore score_of(const Layout& layout);

}  // namespace weft
