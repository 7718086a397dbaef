// The planner, with each plan's arithmetic prepared once.
#pragma once

#include <memory>
#include <unordered_map>
#include <vector>

#include "lib/array/settings.h"
#include "lib/array/volume/arithmetic.h"
#include "lib/plan/planner.h"

namespace weft {

// Whether an output takes arithmetic, rather than being zeros or an operand as it is.
inline bool is_computed(const Output& output) {
  return output.terms.size() > 1 || (output.terms.size() == 1 && output.terms[0].coefficient != 1);
}

struct Program {
  PlanPtr plan;
  // For the outputs that are computed: those of Plan::data, then those of Plan::writes.
  std::optional<Arithmetic> arithmetic;
  u32 results = 0;
};

using ProgramPtr = std::shared_ptr<const Program>;

class Plans {
 public:
  Plans(const CodePtr& code, const Settings& settings);

  ProgramPtr program(const Request& request);
  PlanPtr plan(const Request& request) { return planner_.plan(request); }

 private:
  Planner planner_;
  std::unordered_map<const Plan*, ProgramPtr> programs_;
  u64 bytes_ = 0;
};

}  // namespace weft
