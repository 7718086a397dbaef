// What the engine hands to the optimizer: each output of a plan, with the ways to compute it.
#pragma once

#include <array>
#include <vector>

#include "lib/code/field.h"
#include "lib/plan/plan.h"

namespace weft {

enum Method : u8 { kIncrement, kCompute };  // REO's PI and PC.

struct Derivation {
  Output output;
  field::Vector sum;  // The solver's form of the stored terms. Empty if they must stay as they are.
};

struct Goal {
  bool is_write = false;
  bool has_choice = false;  // If not, there is only ways[kIncrement].
  Method method = kIncrement;
  std::array<Derivation, 2> ways{};

  Derivation& chosen() { return ways[method]; }
};

// `fresh_from` with its stored terms replaced by those of `sum`, less the positions that are zero.
Output spell_out(const Output& fresh_from, const field::Vector& sum, u32 positions,
                 const Bits& zero);

}  // namespace weft
