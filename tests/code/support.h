// What the tests of codes and plans share. The arithmetic here is deliberately not the library's.
#pragma once

#include <string_view>
#include <vector>

#include "lib/code/code.h"

namespace weft::testing {

inline const std::vector<std::string_view> kCodeNames = {
    "raid0",        "raid5",          "raid6",        "rs:3",         "rs:5",
    "mirror",       "raid10",         "raid51",       "evenodd",      "rdp",
    "xcode",        "evenodd3",       "star",         "weaver2",      "weaver3",
    "liberation",   "blaum-roth",     "cauchy:2",     "cauchy:4",     "ida:2",
    "ida:3",        "evenodd+spidre", "raid5+spidre", "xcode+spidre", "weaver2+spidre",
    "ida:2+spidre", "mirror+spidre"};

inline Bits range(u32 first, u32 count) {
  Bits bits;
  for (u32 i = 0; i < count; ++i) bits.set(first + i);
  return bits;
}

inline Bits from_mask(u64 mask) {
  Bits bits;
  for (u32 i = 0; i < 64; ++i) {
    if ((mask >> i & 1) != 0) bits.set(i);
  }
  return bits;
}

inline Bits positions_of(const Code& code, const Bits& strips) {
  Bits positions;
  for (const u32 strip : strips) positions |= range(strip * code.elements(), code.elements());
  return positions;
}

inline u8 times(u32 a, u32 b) {
  u32 product = 0;
  for (; b != 0; b >>= 1, a = (a << 1) ^ ((a & 0x80) != 0 ? 0x11d : 0)) {
    if ((b & 1) != 0) product ^= a;
  }
  return product;
}

// The vectors that can be computed from some positions, by elimination without division.
class Span {
 public:
  Span(const Code& code, const Bits& positions) {
    for (const u32 position : positions) {
      std::vector<u8> rest = reduced(column(code, position));
      if (lead(rest) != rest.size()) basis_.push_back(std::move(rest));
    }
  }

  static std::vector<u8> column(const Code& code, u32 position) {
    std::vector<u8> vector(code.data_elements());
    for (u32 data = 0; data < vector.size(); ++data)
      vector[data] = code.coefficient(data, position);
    return vector;
  }
  static std::vector<u8> unit(const Code& code, u32 data) {
    std::vector<u8> vector(code.data_elements());
    vector[data] = 1;
    return vector;
  }

  [[nodiscard]] size_t rank() const { return basis_.size(); }
  [[nodiscard]] bool holds(const std::vector<u8>& vector) const {
    return lead(reduced(vector)) == vector.size();
  }

 private:
  static size_t lead(const std::vector<u8>& vector) {
    size_t at = 0;
    while (at < vector.size() && vector[at] == 0) ++at;
    return at;
  }

  [[nodiscard]] std::vector<u8> reduced(std::vector<u8> vector) const {
    for (const std::vector<u8>& base : basis_) {
      const size_t at = lead(base);
      const u8 factor = vector[at];
      for (size_t i = 0; factor != 0 && i < vector.size(); ++i) {
        vector[i] = times(vector[i], base[at]) ^ times(base[i], factor);
      }
    }
    return vector;
  }

  std::vector<std::vector<u8>> basis_;
};

}  // namespace weft::testing
