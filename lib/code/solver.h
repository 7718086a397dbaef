// Rewrites sums of a stripe's variables so that they do without those that are missing.
//
// A sum is a dense vector: a coefficient for each variable, then a tag for each equation that says
// how often it has been added. Adding an equation never changes a sum's value.
#pragma once

#include <span>
#include <vector>

#include "lib/code/echelon.h"
#include "lib/code/equations.h"

namespace weft {

class Solver {
 public:
  // Data without a home is always missing. Of `missing` positions that cannot all be done without,
  // the last stay. Equations made of `free` positions are preferred.
  Solver(const Equations& equations, std::span<const u32> missing, Bits free = {});

  [[nodiscard]] field::Vector empty_sum() const;
  [[nodiscard]] u32 first_tag() const { return equations_.variables(); }

  // Returns whether `sum` is now free of missing variables, which it is if any equal sum is.
  bool solve(field::Vector& sum);

  // The equations that solve() did not need, free of missing variables. Each is another way to
  // what the equations in its tags gave. Call once.
  std::vector<field::Vector> take_alternatives();

 private:
  void choose_equations();
  void eliminate_next();

  const Equations& equations_;
  Bits free_;
  Echelon echelon_;
  bool chosen_ = false;
  std::vector<u32> waiting_;  // Equations with a missing variable; the most promising is last.
  std::vector<field::Vector> alternatives_;
};

}  // namespace weft
