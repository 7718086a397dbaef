#include "lib/code/solver.h"

#include <algorithm>
#include <tuple>

namespace weft {
namespace {

std::vector<u32> missing_variables(const Equations& equations, std::span<const u32> positions) {
  std::vector<u32> variables;
  for (u32 i = equations.code().positions(); i < equations.variables(); ++i) variables.push_back(i);
  variables.insert(variables.end(), positions.begin(), positions.end());
  return variables;
}

}  // namespace

Solver::Solver(const Equations& equations, std::span<const u32> missing, Bits free)
    : equations_(equations),
      free_(std::move(free)),
      echelon_(missing_variables(equations, missing)) {}

field::Vector Solver::empty_sum() const { return field::zeros(first_tag() + equations_.size()); }

bool Solver::solve(field::Vector& sum) {
  if (!chosen_) {
    if (echelon_.reduce(sum)) return true;
    choose_equations();
    while (!waiting_.empty() && !echelon_.full()) eliminate_next();
  }
  return echelon_.reduce(sum);
}

std::vector<field::Vector> Solver::take_alternatives() {
  // More would cost more to prepare than a search has time to try.
  constexpr size_t kMost = 128;
  while (!waiting_.empty() && alternatives_.size() < kMost) eliminate_next();
  return std::move(alternatives_);
}

// Equations with few unknowns keep the sums short; among those, the ones with least to read.
void Solver::choose_equations() {
  chosen_ = true;
  std::vector<u32> unknowns(equations_.size());
  for (const u32 variable : echelon_.keys()) {
    for (const u16 equation : equations_.mentions(variable)) ++unknowns[equation];
  }
  std::vector<u32> saved(equations_.size());
  for (const u32 position : free_) {
    for (const u16 equation : equations_.mentions(position)) ++saved[equation];
  }
  for (u32 equation = 0; equation < unknowns.size(); ++equation) {
    if (unknowns[equation] != 0) waiting_.push_back(equation);
  }
  std::ranges::sort(waiting_, std::greater(), [&](u32 equation) {
    return std::tuple(unknowns[equation], equations_[equation].size() - saved[equation], equation);
  });
}

void Solver::eliminate_next() {
  const u32 equation = waiting_.back();
  waiting_.pop_back();
  field::Vector sum = empty_sum();
  for (const Entry entry : equations_[equation]) sum[entry.index] = entry.coefficient;
  sum[first_tag() + equation] = 1;
  if (!echelon_.take(sum)) alternatives_.push_back(std::move(sum));
}

}  // namespace weft
