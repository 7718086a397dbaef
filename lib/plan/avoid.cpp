#include "lib/plan/avoid.h"

#include <bit>

#include "lib/code/solver.h"

namespace weft {
namespace {

constexpr u32 kMostToEnumerate = 7;
constexpr u32 kLargestCodeToEnumerate = 128;

// Eliminates the avoided positions, `last` after the others, and returns those that remain in the
// plan's sums. If `last` is enough for them, that is a part of it.
Bits remaining(const Equations& equations, const Plan& plan, const Bits& missing, const Bits& avoid,
               const Bits& last) {
  std::vector<u32> order = missing.list();
  for (const u32 position : avoid - last) order.push_back(position);
  for (const u32 position : last) order.push_back(position);
  Solver solver(equations, order);
  Bits needed;
  for (const std::vector<Output>* outputs : {&plan.data, &plan.writes}) {
    for (const Output& output : *outputs) {
      field::Vector sum = solver.empty_sum();
      for (const Term& term : output.terms) {
        if (!term.operand.fresh) sum[term.operand.index] = term.coefficient;
      }
      if (solver.solve(sum)) continue;
      for (const u32 position : avoid) {
        if (sum[position] != 0) needed.set(position);
      }
    }
  }
  return needed;
}

}  // namespace

Bits unavoidable(const Equations& equations, const Plan& plan, const Bits& missing,
                 const Bits& avoid) {
  Bits needed = remaining(equations, plan, missing, avoid, plan.reads & avoid);
  if (avoid.count() > kMostToEnumerate || equations.code().positions() > kLargestCodeToEnumerate) {
    return needed;
  }
  // Try every set that is smaller by one, and start again after each success.
  const std::vector<u32> list = avoid.list();
  for (u32 mask = 1; mask < 1U << list.size(); ++mask) {
    if (static_cast<u32>(std::popcount(mask)) + 1 != needed.count()) continue;
    Bits candidate;
    for (u32 i = 0; i < list.size(); ++i) {
      if ((mask >> i & 1) != 0) candidate.set(list[i]);
    }
    const Bits fewer = remaining(equations, plan, missing, avoid, candidate);
    if (fewer.count() >= needed.count()) continue;
    needed = fewer;
    mask = 0;
  }
  return needed;
}

}  // namespace weft
