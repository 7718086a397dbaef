#include "lib/plan/goal.h"

#include <algorithm>
#include <bit>
#include <cstring>

namespace weft {
namespace {

// The top bit of each byte that is not zero, for the eight from `at`.
u64 nonzero_bytes(const field::Vector& sum, u32 at) {
  static_assert(std::endian::native == std::endian::little);
  constexpr u64 kLow = 0x7f7f7f7f7f7f7f7f;
  u64 word = 0;
  std::memcpy(&word, &sum[at], sizeof word);
  return (((word & kLow) + kLow) | word) & ~kLow;
}

}  // namespace

Output spell_out(const Output& fresh_from, const field::Vector& sum, u32 positions,
                 const Bits& zero) {
  const auto fresh = std::ranges::partition_point(
      fresh_from.terms, [](const Term& term) { return !term.operand.fresh; });
  size_t most = fresh_from.terms.end() - fresh;
  for (u32 at = 0; at < positions; at += 8) {
    most += (nonzero_bytes(sum, at) >> 7) * 0x0101010101010101 >> 56;
  }
  Output output{.index = fresh_from.index};
  output.terms.reserve(most);
  for (u32 at = 0; at < positions; at += 8) {
    for (u64 rest = nonzero_bytes(sum, at); rest != 0; rest &= rest - 1) {
      const u32 position = at + std::countr_zero(rest) / 8;
      if (position >= positions || zero.test(position)) continue;
      Term& term = output.terms.emplace_back();
      term.operand.index = position;
      term.coefficient = sum[position];
    }
  }
  output.terms.insert(output.terms.end(), fresh, fresh_from.terms.end());
  return output;
}

}  // namespace weft
