// Block designs: a list of blocks in which all pairs of columns are equally common, stacked in
// order and repeated with the checks rotated (Holland and Gibson). DATUM (Alvarez, Burkhard and
// Cristian) is the design of all subsets; its order is a reconstruction.
//
// Table of bibd: empty for all subsets; or the group (0 cyclic, 1 a field's addition), then base
// blocks, each of which is developed by the group.
#include <algorithm>
#include <array>
#include <numeric>

#include "lib/layout/differences.h"
#include "lib/layout/family.h"
#include "lib/layout/finite_field.h"

namespace weft {
namespace {

// The number of subsets, or more than kMaxPatternStrips if it is.
u64 subsets(u32 columns, u32 width) {
  u64 count = 1;
  for (u32 i = 0; i < std::min(width, columns - width) && count <= kMaxPatternStrips; ++i) {
    count = count * (columns - i) / (i + 1);
  }
  return count;
}

std::optional<std::string> datum_lacks(const LayoutSpec& spec) {
  if (subsets(spec.members - spec.spares, spec.width) * spec.width <= kMaxPatternStrips) {
    return std::nullopt;
  }
  return fmt::format("a stripe for every subset of the members, in at most {} strips",
                     kMaxPatternStrips);
}

Arrangement with_rotated_checks(const LayoutSpec& spec, Stacker& stacker) {
  Arrangement result;
  result.pattern = stacker.take();
  result.copies = spec.width / std::gcd(spec.width, spec.parity);
  result.shifts = spare_rotations(spec);
  return result;
}

std::optional<Arrangement> datum(const LayoutSpec& spec, ConstBytes /*table*/) {
  if (datum_lacks(spec)) return std::nullopt;
  std::vector<u32> subset(spec.width + 1);
  std::iota(subset.begin(), subset.end(), spec.spares);
  subset.back() = spec.members;
  Stacker stacker(spec.members);
  for (u32 i = 0; i < spec.width;) {
    for (u32 strip = 0; strip < spec.width; ++strip) stacker.add(subset[strip]);
    // The next in colexicographic order: the lowest column that can move up does.
    for (i = 0; i < spec.width && subset[i] + 1 == subset[i + 1]; ++i) subset[i] = spec.spares + i;
    if (i < spec.width) ++subset[i];
  }
  return with_rotated_checks(spec, stacker);
}

// The difference sets in common use.
std::optional<LayoutTable> known_design(u32 columns, u32 width) {
  const std::array<std::pair<u32, LayoutTable>, 5> known{{{7, {0, 0, 1, 3}},
                                                          {11, {0, 1, 3, 4, 5, 9}},
                                                          {13, {0, 0, 1, 3, 9}},
                                                          {21, {0, 0, 1, 4, 14, 16}},
                                                          {31, {0, 0, 1, 3, 8, 12, 18}}}};
  for (const auto& [count, table] : known) {
    if (count == columns && table.size() == width + 1) return table;
  }
  return std::nullopt;
}

std::optional<LayoutTable> search_design(const LayoutSpec& spec) {
  const u32 columns = spec.members - spec.spares;
  const u32 width = spec.width;
  if (std::optional<LayoutTable> table = known_design(columns, width)) return table;
  if (subsets(columns, width) <= columns) return LayoutTable{};

  const bool field = is_prime_power(columns);
  const u64 most = std::min<u64>((kMaxTableBytes - 1) / width, kMaxPatternStrips / columns / width);
  Pattern block;
  for (u32 column = 0; column < width; ++column) block.add(column, 0);
  DifferenceSearch search({.members = columns, .width = width}, block,
                          field ? field_sums(columns) : rotations(columns));
  LayoutTable table{static_cast<u8>(field)};
  const u64 tries = std::min<u64>({most, field ? columns - 2 : 8 * columns, 400});
  while (search.count() < tries) {
    search.add_base(std::min(8 * columns * columns, 4000U));
    for (const u8 x : ConstBytes(search.bases()).last(columns).first(width)) table.push_back(x);
    if (search.read_imbalance() == 1) return table;
  }
  if (field && columns - 1 <= most) {
    const std::vector<u8> blocks = field_multiples(ConstBytes(table).subspan(1, width), columns);
    table.resize(1);
    table.insert(table.end(), blocks.begin(), blocks.end());
    return table;
  }
  return datum_lacks(spec) ? std::nullopt : std::optional(LayoutTable{});
}

std::optional<Arrangement> bibd(const LayoutSpec& spec, ConstBytes table) {
  if (table.empty()) return datum(spec, table);
  const u32 columns = spec.members - spec.spares;
  const ConstBytes blocks = table.subspan(1);
  if (table[0] > (is_prime_power(columns) ? 1 : 0) ||
      !distinct_lists(blocks, spec.width, columns) || blocks.size() * columns > kMaxPatternStrips) {
    return std::nullopt;
  }
  const Permutations sums = table[0] == 1 ? field_sums(columns) : rotations(columns);
  Stacker stacker(spec.members);
  for (size_t start = 0; start < blocks.size(); start += spec.width) {
    for (u32 shift = 0; shift < columns; ++shift) {
      for (const u8 x : blocks.subspan(start, spec.width)) {
        stacker.add(spec.spares + sums[shift * columns + x]);
      }
    }
  }
  return with_rotated_checks(spec, stacker);
}

}  // namespace

const LayoutFamily kDatum{.name = "datum",
                          .summary = "a stripe on every subset of the members",
                          .lacks = datum_lacks,
                          .arrange = datum};
const LayoutFamily kBibd{.name = "bibd",
                         .summary = "a balanced incomplete block design",
                         .search_may_fail = true,
                         .search = search_design,
                         .arrange = bibd};

}  // namespace weft
