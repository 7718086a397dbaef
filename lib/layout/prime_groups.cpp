// Prime-groups (Chau and Fu), reconstructed: the surviving text lacks its formulas.
//
// Columns are the points of a space over the integers modulo a prime, and the stripes of a row are
// parallel hyperplanes. With fewer columns than points, only the rows that still divide into
// stripes of one width are kept.
#include <algorithm>
#include <numeric>

#include "lib/layout/family.h"
#include "lib/layout/finite_field.h"

namespace weft {
namespace {

struct Space {
  u32 prime;
  u32 top = 1;         // The weight of a column's leading digit.
  u32 directions = 1;  // Sets of parallel hyperplanes.
  u32 copies;          // Of the table, until checks are even.

  explicit Space(const LayoutSpec& spec)
      : prime((spec.members - spec.spares) / spec.width),
        copies(spec.width / std::gcd(spec.width, prime)) {
    while (top < spec.width) directions += top *= prime;
  }

  [[nodiscard]] u32 group(u32 row, u32 column) const {
    u32 direction = row / prime;
    u32 value = row;
    for (u32 weight = top;; weight /= prime) {
      const u32 digit = column / weight % prime;
      const u32 inner = (weight - 1) / (prime - 1);  // The directions of the lower digits.
      if (direction == prime * inner) return (value + digit) % prime;
      value += direction / inner * digit;
      direction %= inner;
    }
  }
};

std::optional<std::string> lacks(const LayoutSpec& spec) {
  const u32 columns = spec.members - spec.spares;
  if (columns % spec.width != 0 || !is_prime(columns / spec.width)) {
    return "a prime times the width in members besides the spares";
  }
  const Space space(spec);
  if (u64{space.copies} * space.directions * space.prime * columns > kMaxPatternStrips) {
    return fmt::format("a table of at most {} strips", kMaxPatternStrips);
  }
  return std::nullopt;
}

void add_stripe(const LayoutSpec& spec, const std::vector<u32>& group, u32 first_check, u32 row,
                Pattern& pattern) {
  for (u32 i = 0; i < spec.width; ++i) {
    if ((i + spec.width - first_check) % spec.width >= spec.parity) pattern.add(group[i], row);
  }
  for (u32 i = 0; i < spec.parity; ++i) pattern.add(group[(first_check + i) % spec.width], row);
}

std::optional<Arrangement> arrange_groups(const LayoutSpec& spec, ConstBytes /*table*/) {
  const Space space(spec);
  std::vector<std::vector<std::vector<u32>>> rows;
  for (u32 row = 0; row < space.directions * space.prime; ++row) {
    std::vector<std::vector<u32>> groups(space.prime);
    for (u32 column = 0; column < spec.members - spec.spares; ++column) {
      groups[space.group(row, column)].push_back(spec.spares + column);
    }
    const auto whole = [&](const std::vector<u32>& group) { return group.size() == spec.width; };
    if (std::ranges::all_of(groups, whole)) rows.push_back(std::move(groups));
  }
  Arrangement result;
  for (u32 copy = 0; copy < space.copies; ++copy) {
    for (u32 row = 0; row < rows.size(); ++row) {
      const u32 next = result.pattern.rows;
      for (const std::vector<u32>& group : rows[row]) {
        add_stripe(spec, group, (row + space.prime * copy) % spec.width, next, result.pattern);
      }
    }
  }
  result.shifts = spare_rotations(spec);
  return result;
}

}  // namespace

const LayoutFamily kPrimeGroups{.name = "prime-groups",
                                .summary = "a prime number of stripes in each row",
                                .lacks = lacks,
                                .arrange = arrange_groups};

}  // namespace weft
