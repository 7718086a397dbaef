// A sparse generator matrix, as the families and the matrix file build it.
#pragma once

#include <vector>

#include "lib/base/codec.h"
#include "lib/base/units.h"

namespace weft {

inline constexpr u32 kMaxPositions = 4096;  // A block for each fills the largest stripe.
inline constexpr u32 kMaxHomeless = 512;    // Data elements that no position holds as they are.
inline constexpr u64 kMaxCodeBytes = 160 * kKiB;
inline constexpr u64 kMaxCodeName = 4 * kKiB;

struct Entry {
  u16 index = 0;
  u8 coefficient = 0;
  bool operator==(const Entry&) const = default;
};

// A sparse vector: ascending, with no zeros.
using Entries = std::vector<Entry>;

// entries[index] += coefficient
void add_entry(Entries& entries, u32 index, u8 coefficient = 1);
// Whether a column holds one data element as it is.
inline bool is_plain(const Entries& column) {
  return column.size() == 1 && column[0].coefficient == 1;
}

struct Matrix {
  u32 width = 0;
  u32 elements = 0;
  u32 data_elements = 0;
  u32 tolerance = 0;
  std::vector<Entries> columns;  // For each position, over the data elements.

  // All zeros.
  static Matrix blank(u32 width, u32 elements, u32 data_elements, u32 tolerance);
  // The data in order, then `checks` strips of zeros, which is also the tolerance.
  static Matrix systematic(u32 width, u32 elements, u32 checks);

  Entries& at(u32 strip, u32 row) { return columns[strip * elements + row]; }

  void encode(Encoder& out) const;
  // Checks ranges and size but not rank. Fails `in` if they are wrong.
  static Matrix decode(Decoder& in);
  // Whether its encoding leaves room for any name within kMaxCodeBytes.
  [[nodiscard]] bool fits() const;

  bool operator==(const Matrix&) const = default;
};

}  // namespace weft
