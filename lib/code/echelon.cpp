#include "lib/code/echelon.h"

#include <algorithm>
#include <numeric>

namespace weft {

Echelon Echelon::over_first(u32 count) {
  std::vector<u32> keys(count);
  std::iota(keys.begin(), keys.end(), 0);
  return Echelon(std::move(keys));
}

bool Echelon::reduce(field::Vector& vector) const {
  for (const Pivot& pivot : pivots_) {
    if (const u8 entry = vector[pivot.key]; entry != 0) {
      field::add_multiple(vector, field::multiply(entry, pivot.inverse), pivot.vector);
    }
  }
  return full() || std::ranges::all_of(keys_, [&](u32 key) { return vector[key] == 0; });
}

bool Echelon::take(field::Vector& vector) {
  if (reduce(vector)) return false;
  const u32 key = *std::ranges::find_if(keys_, [&](u32 at) { return vector[at] != 0; });
  const u8 inverse = field::inverse(vector[key]);
  pivots_.push_back({key, inverse, std::move(vector)});
  return true;
}

}  // namespace weft
