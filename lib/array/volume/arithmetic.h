// A plan's sums, computed by whichever ISA-L routine suits their coefficients.
#pragma once

#include <span>
#include <vector>

#include "lib/plan/plan.h"

namespace weft {

// Immutable once built, so any thread may run it.
class Arithmetic {
 public:
  // Each output has at least one term.
  explicit Arithmetic(std::span<const Output> outputs);

  // The distinct operands, in the order that run() takes them.
  [[nodiscard]] const std::vector<Operand>& operands() const { return operands_; }

  // Pointers are aligned to 64 bytes, `length` is a multiple of 64, and no result overlaps a
  // source.
  void run(std::span<const u8* const> sources, std::span<u8* const> results, size_t length) const;

 private:
  enum class Routine : u8 { kCopy, kXor, kPq, kMatrix };

  // One call.
  struct Step {
    Routine routine = Routine::kCopy;
    std::vector<u32> sources{};  // Indexes into run()'s arguments.
    std::vector<u32> results;
    std::vector<u8> tables{};  // For kMatrix.
  };

  class Builder;

  std::vector<Operand> operands_;
  std::vector<Step> steps_;
};

}  // namespace weft
