// What a plan costs, by REO's measures.
#pragma once

#include <vector>

#include "lib/code/code.h"
#include "lib/plan/plan.h"

namespace weft {

// An output that is empty or a plain copy is no arithmetic, and counts for neither `xors` nor
// `buffers`.
struct Cost {
  u32 commands = 0;  // Runs of adjacent elements in a strip, among the reads and among the writes.
  u32 xors = 0;      // For each sum, its operands and its result.
  u32 buffers = 0;   // The distinct operands of all sums, and their results.
  u32 elements = 0;  // Read or written.
  u32 avoided = 0;   // Reads from Request::avoid.

  [[nodiscard]] u32 of(Objective objective) const;
};

Cost cost_of(const Code& code, const Request& request, const Plan& plan);

// The cost of a changing set of outputs, leaving out the writing of them.
class Tally {
 public:
  Tally(const Code& code, const Request& request);

  void add(const Output& output) { count(output, 1); }
  void remove(const Output& output) { count(output, -1); }
  [[nodiscard]] const Cost& cost() const { return cost_; }

 private:
  struct Uses {
    u16 to_read = 0;
    u16 in_sums = 0;
  };

  void count(const Output& output, int change);
  void count_read(u32 position, int change);

  const Request& request_;
  u32 elements_;
  u32 positions_;
  std::vector<Uses> uses_;  // Positions, then fresh data elements.
  Cost cost_;
};

}  // namespace weft
