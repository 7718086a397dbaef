// A code as the linear relations that hold in every stripe.
//
// The variables are the positions, then one for each data element that has no home. Every position
// that is not a home gives one equation: a sum of variables that is always zero.
#pragma once

#include <vector>

#include "lib/code/code.h"

namespace weft {

class Equations {
 public:
  explicit Equations(CodePtr code);

  [[nodiscard]] const Code& code() const { return *code_; }
  [[nodiscard]] u32 variables() const { return static_cast<u32>(mentions_.size()); }
  [[nodiscard]] u32 variable(u32 data) const { return variables_[data]; }
  // The matrix's row: the positions that depend on this data element.
  [[nodiscard]] const Entries& dependents(u32 data) const { return dependents_[data]; }

  [[nodiscard]] u32 size() const { return static_cast<u32>(equations_.size()); }
  [[nodiscard]] const Entries& operator[](u32 equation) const { return equations_[equation]; }
  // The equations in which a variable occurs.
  [[nodiscard]] const std::vector<u16>& mentions(u32 variable) const { return mentions_[variable]; }

 private:
  [[nodiscard]] std::vector<Entries> within_strip(u32 strip) const;
  [[nodiscard]] Entries from_checks(u32 position, const std::vector<u32>& checks) const;

  CodePtr code_;
  std::vector<u32> variables_;
  std::vector<Entries> dependents_;
  std::vector<Entries> equations_;
  std::vector<std::vector<u16>> mentions_;
};

}  // namespace weft
