#include "lib/plan/cost.h"

#include <array>

namespace weft {

u32 Cost::of(Objective objective) const {
  return std::array{commands, xors, buffers, elements}[static_cast<u8>(objective)];
}

Cost cost_of(const Code& code, const Request& request, const Plan& plan) {
  Tally tally(code, request);
  for (const Output& output : plan.data) tally.add(output);
  for (const Output& output : plan.writes) tally.add(output);
  Cost cost = tally.cost();
  u32 next = 0;
  for (const Output& output : plan.writes) {
    if (output.index != next || output.index % code.elements() == 0) ++cost.commands;
    next = output.index + 1;
    ++cost.elements;
  }
  return cost;
}

Tally::Tally(const Code& code, const Request& request)
    : request_(request),
      elements_(code.elements()),
      positions_(code.positions()),
      uses_(positions_ + code.data_elements()) {}

void Tally::count(const Output& output, int change) {
  const bool is_sum = !output.terms.empty() && !output.is_copy();
  // A count that has just become this has left zero, or reached it.
  const u16 edge = change > 0 ? 1 : 0;
  if (is_sum) {
    cost_.xors += change * (output.terms.size() + 1);
    cost_.buffers += change;
  }
  for (const Term& term : output.terms) {
    const auto [fresh, index] = term.operand;
    Uses& uses = uses_[fresh ? positions_ + index : index];
    if (is_sum) {
      uses.in_sums += change;
      if (uses.in_sums == edge) cost_.buffers += change;
    }
    if (fresh || request_.cached.test(index)) continue;
    uses.to_read += change;
    if (uses.to_read == edge) count_read(index, change);
  }
}

void Tally::count_read(u32 position, int change) {
  const u32 row = position % elements_;
  int runs = 1;
  if (row > 0 && uses_[position - 1].to_read != 0) --runs;
  if (row + 1 < elements_ && uses_[position + 1].to_read != 0) --runs;
  cost_.commands += change * runs;
  cost_.elements += change;
  if (request_.avoid.test(position)) cost_.avoided += change;
}

}  // namespace weft
