// The product of a code with interleaved parity inside each strip.
#include "lib/code/families.h"

namespace weft {
namespace {

constexpr u32 kLeastCovered = 4;  // Short strips are stacked until they have this many elements.
constexpr u32 kInterleave = 2;    // Parities in a strip, and the longest burst that they repair.

}  // namespace

u32 spidre_elements(u32 outer_elements) {
  return round_up(kLeastCovered, outer_elements) + kInterleave;
}

Matrix spidre(const Matrix& outer) {
  const u32 covered = spidre_elements(outer.elements) - kInterleave;
  const u32 stacked = covered / outer.elements;
  Matrix matrix = Matrix::blank(outer.width, covered + kInterleave, outer.data_elements * stacked,
                                outer.tolerance);
  const auto source = [&](u32 strip, u32 row) -> const Entries& {
    return outer.columns[strip * outer.elements + row % outer.elements];
  };
  // Data elements are numbered as they are first met.
  constexpr u32 kUnseen = ~u32{0};
  std::vector<u32> numbers(matrix.data_elements, kUnseen);
  u32 seen = 0;
  const auto number = [&](u32 row, u32 outer_data) {
    u32& slot = numbers[row / outer.elements * outer.data_elements + outer_data];
    if (slot == kUnseen) slot = seen++;
    return slot;
  };
  // Plain data goes first, so that it is in position order.
  for (u32 strip = 0; strip < outer.width; ++strip) {
    for (u32 row = 0; row < covered; ++row) {
      if (is_plain(source(strip, row))) number(row, source(strip, row)[0].index);
    }
  }
  for (u32 strip = 0; strip < outer.width; ++strip) {
    for (u32 row = 0; row < covered; ++row) {
      Entries& parity = matrix.at(strip, covered + (covered + row) % kInterleave);
      for (const Entry entry : source(strip, row)) {
        const u32 data = number(row, entry.index);
        add_entry(matrix.at(strip, row), data, entry.coefficient);
        add_entry(parity, data, entry.coefficient);
      }
    }
  }
  return matrix;
}

}  // namespace weft
