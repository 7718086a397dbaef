// Short equations make cheap plans, and a generator matrix hides them: it spells out RDP's row
// parity inside its diagonals, and the parity within a check strip as a sum of data. So each check
// is written in terms of earlier checks where it can be. That keeps the equations independent.
#include "lib/code/equations.h"

#include <algorithm>

#include "lib/code/echelon.h"

namespace weft {

Equations::Equations(CodePtr code) : code_(std::move(code)), dependents_(code_->data_elements()) {
  u32 variables = code_->positions();
  for (u32 data = 0; data < code_->data_elements(); ++data) {
    const std::optional<u32> home = code_->home(data);
    variables_.push_back(home ? *home : variables++);
  }
  std::vector<u32> checks;
  for (u32 strip = 0; strip < code_->width(); ++strip) {
    std::vector<Entries> local = within_strip(strip);
    for (u32 row = 0; row < code_->elements(); ++row) {
      const u32 position = strip * code_->elements() + row;
      for (const Entry entry : code_->column(position)) {
        add_entry(dependents_[entry.index], position, entry.coefficient);
      }
      if (code_->is_home(position)) continue;
      equations_.push_back(local[row].empty() ? from_checks(position, checks) : local[row]);
      if (code_->column(position).size() > 1) checks.push_back(position);
    }
  }
  mentions_.resize(variables);
  for (u32 equation = 0; equation < size(); ++equation) {
    for (const Entry entry : equations_[equation]) mentions_[entry.index].push_back(equation);
  }
}

// For each row of a strip without homes, its relation to the rows above, if it has one.
std::vector<Entries> Equations::within_strip(u32 strip) const {
  const u32 rows = code_->elements();
  const u32 first = strip * rows;
  const u32 data = code_->data_elements();
  std::vector<Entries> relations(rows);
  for (u32 row = 0; row < rows; ++row) {
    if (code_->is_home(first + row)) return relations;
  }
  Echelon echelon = Echelon::over_first(data);
  for (u32 row = 0; row < rows; ++row) {
    field::Vector vector = field::zeros(data + rows);
    for (const Entry entry : code_->column(first + row)) vector[entry.index] = entry.coefficient;
    vector[data + row] = 1;
    if (echelon.take(vector)) continue;
    for (u32 i = 0; i <= row; ++i) add_entry(relations[row], first + i, vector[data + i]);
  }
  return relations;
}

// A position's own equation, with each of `checks` standing in for its data if all of that occurs.
Entries Equations::from_checks(u32 position, const std::vector<u32>& checks) const {
  std::vector<u8> rest(code_->data_elements());
  for (const Entry entry : code_->column(position)) rest[entry.index] = entry.coefficient;
  Entries equation = {{static_cast<u16>(position), 1}};
  for (const u32 check : checks) {
    const Entries& part = code_->column(check);
    if (!std::ranges::all_of(part, [&](Entry e) { return rest[e.index] == e.coefficient; }))
      continue;
    for (const Entry entry : part) rest[entry.index] = 0;
    add_entry(equation, check);
  }
  for (u32 data = 0; data < rest.size(); ++data) add_entry(equation, variable(data), rest[data]);
  return equation;
}

}  // namespace weft
