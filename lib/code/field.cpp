#include "lib/code/field.h"

#include <isa-l/erasure_code.h>

#include <array>
#include <cstring>

namespace weft::field {
namespace {

// Below this length ISA-L falls back on a loop over bytes.
constexpr size_t kShortestForIsal = 64;

// For multiplying by one factor.
struct Tables {
  std::array<u8, 32> isal;  // In ISA-L's own layout, which depends on the processor.
  std::array<u8, 256> products;
};

const Tables& tables_for(u8 factor) {
  static const std::vector<Tables> kTables = [] {
    std::vector<Tables> all(256);
    for (u32 i = 0; i < all.size(); ++i) {
      u8 value = static_cast<u8>(i);
      ec_init_tables(1, 1, &value, all[i].isal.data());
      for (u32 j = 0; j < 256; ++j) all[i].products[j] = gf_mul(value, j);
    }
    return all;
  }();
  return kTables[factor];
}

constexpr std::array<u8, 255> kPowers = [] {
  std::array<u8, 255> powers{};
  u32 value = 1;
  for (u8& power : powers) {
    power = static_cast<u8>(value);
    value = (value << 1) ^ (value >= 0x80 ? 0x11d : 0);
  }
  return powers;
}();

}  // namespace

u8 multiply(u8 a, u8 b) { return gf_mul(a, b); }
u8 inverse(u8 a) { return gf_inv(a); }
u8 power_of_two(u32 exponent) { return kPowers[exponent % kPowers.size()]; }

void add_multiple(Vector& sum, u8 factor, const Vector& term) {
  u8* to = sum.data();
  const u8* from = term.data();
  const size_t size = sum.size();
  if (factor == 1) {
    using Unit = u8 __attribute__((vector_size(kVectorUnit)));
    for (size_t i = 0; i < size; i += kVectorUnit) {
      Unit a;
      Unit b;
      std::memcpy(&a, to + i, kVectorUnit);
      std::memcpy(&b, from + i, kVectorUnit);
      a ^= b;
      std::memcpy(to + i, &a, kVectorUnit);
    }
  } else if (size >= kShortestForIsal) {
    ec_encode_data_update(static_cast<int>(size), 1, 1, 0,
                          const_cast<u8*>(tables_for(factor).isal.data()), const_cast<u8*>(from),
                          &to);
  } else {
    const u8* products = tables_for(factor).products.data();
    for (size_t i = 0; i < size; ++i) to[i] ^= products[from[i]];
  }
}

}  // namespace weft::field
