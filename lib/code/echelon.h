// Gaussian elimination, one vector at a time.
#pragma once

#include <vector>

#include "lib/code/field.h"

namespace weft {

// Only the entries at `keys` are eliminated; the others ride along. Earlier keys become pivots
// before later ones.
class Echelon {
 public:
  explicit Echelon(std::vector<u32> keys) : keys_(std::move(keys)) {}
  // The keys are 0 to count - 1.
  static Echelon over_first(u32 count);

  // Adds multiples of the vectors taken so far, to make `vector` zero at every pivot. Returns
  // whether that made it zero at every key.
  bool reduce(field::Vector& vector) const;
  // Takes `vector` if its keys are independent of those taken so far. If not, leaves it reduced.
  bool take(field::Vector& vector);

  [[nodiscard]] bool full() const { return pivots_.size() == keys_.size(); }
  [[nodiscard]] const std::vector<u32>& keys() const { return keys_; }

 private:
  struct Pivot {
    u32 key;
    u8 inverse;  // Of vector[key].
    field::Vector vector;
  };

  std::vector<u32> keys_;
  std::vector<Pivot> pivots_;  // Each is zero at the keys of those before it.
};

}  // namespace weft
