// Permutation development (Schwarz, Steinberg and Burkhard): each base permutation is used once
// with every element of a group added to it. That spreads checks and spares evenly whatever the
// bases are; the bases are chosen to spread rebuild reads too.
//
// Table: the group (0 cyclic, 1 a field's addition), its order, then the bases. An order below the
// member count means wrapping: the layout of that order is laid on every subset of that size.
#include <algorithm>
#include <array>
#include <charconv>

#include "lib/layout/differences.h"
#include "lib/layout/family.h"
#include "lib/layout/finite_field.h"

namespace weft {
namespace {

constexpr u32 kMostOmitted = 2;       // Members that wrapping may leave out of a subset.
constexpr u32 kLargestAffine = 128;   // Beyond it, the n - 1 multiples make too long a period.
constexpr double kGoodEnough = 1.01;  // The imbalance at which the search may stop.

// Satisfactory bases for one spare that Bose's construction does not give, or gives in another
// order than the paper's.
struct KnownBases {
  u32 members;
  u32 width;
  std::string_view bases;
};
constexpr std::array<KnownBases, 8> kKnown{{
    {10, 3, "0 1 2 8 3 5 7 4 6 9 0 1 2 4 3 7 8 5 6 9"},
    {15, 7, "0 1 3 5 6 7 9 10 2 4 8 11 12 13 14 0 4 5 7 10 11 12 14 1 2 3 6 8 9 13"},
    {16, 5, "0 1 15 8 4 2 3 14 7 12 6 5 13 9 11 10"},
    {21, 5, "0 1 7 15 16 17 2 4 5 8 13 3 6 10 12 20 9 11 14 18 19"},
    {22, 7,
     "0 2 3 4 6 8 13 16 5 7 11 12 17 18 20 1 9 10 14 15 19 21 0 8 12 13 15 16 19 20 3 5 6 9 11 17 "
     "18 1 2 4 7 10 14 21"},
    {26, 5, "0 1 11 20 24 25 2 13 14 18 22 3 6 12 17 19 4 7 15 21 23 5 8 9 10 16"},
    {36, 5,
     "0 1 10 18 30 31 2 7 9 20 24 3 4 22 32 35 5 6 16 21 33 8 11 13 17 23 12 14 25 28 34 15 19 26 "
     "27 29"},
    {55, 6,
     "0 1 18 24 31 40 48 2 3 7 11 13 44 4 19 23 29 32 47 5 21 30 33 36 53 6 17 28 49 52 54 8 12 14 "
     "22 34 35 9 10 20 25 39 46 15 16 37 42 50 51 26 27 38 41 43 45 0 1 2 8 25 46 54 3 6 27 32 41 "
     "49 4 11 26 39 43 45 5 18 22 24 36 50 7 10 13 28 40 52 9 17 20 30 48 53 12 31 37 38 42 47 14 "
     "16 21 29 44 51 15 19 23 33 34 35"},
}};

Permutations parse_bases(std::string_view text) {
  Permutations bases;
  for (size_t at = 0; at < text.size(); ++at) {
    u8 value = 0;
    at = std::from_chars(&text[at], text.data() + text.size(), value).ptr - text.data();
    bases.push_back(value);
  }
  return bases;
}

LayoutTable table_of(u32 order, const Permutations& bases) {
  LayoutTable table{static_cast<u8>(is_prime_power(order)), static_cast<u8>(order)};
  for (const u8 value : bases) table.push_back(value);
  return table;
}

bool bose_applies(u32 order, u32 width) {
  return is_prime_power(order) && (order - 1) % width == 0;
}

// Each stripe is a coset of the multiplicative subgroup whose size is the width.
LayoutTable bose(u32 order, u32 width) {
  const std::vector<u8> powers = field_powers(order);
  const u32 stripes = (order - 1) / width;
  Permutations base{0};
  for (u32 stripe = 0; stripe < stripes; ++stripe) {
    for (u32 i = 0; i < width; ++i) base.push_back(powers[stripe + stripes * i]);
  }
  return table_of(order, base);
}

// In a wrapping of that order, the members left out of each subset. Each member's turns are spaced
// evenly, so that none falls far behind.
std::vector<std::array<u32, 2>> omissions(u32 members, u32 order) {
  std::vector<std::array<u32, 2>> pairs;
  const bool single = order + 1 == members;
  for (u32 gap = single ? 0 : 1; gap <= (single ? 0 : members / 2); ++gap) {
    for (u32 a = 0; a < (2 * gap == members ? gap : members); ++a) {
      pairs.push_back({a, (a + gap) % members});
    }
  }
  return pairs;
}

bool can_wrap(const LayoutSpec& spec, u32 order) {
  return spec.spares == 1 && order < spec.members && order + kMostOmitted >= spec.members &&
         bose_applies(order, spec.width) &&
         omissions(spec.members, order).size() * order * order <= kMaxPatternStrips;
}

std::optional<LayoutTable> search_wrapping(const LayoutSpec& spec) {
  for (u32 omitted = 1; omitted <= kMostOmitted; ++omitted) {
    if (can_wrap(spec, spec.members - omitted)) return bose(spec.members - omitted, spec.width);
  }
  return std::nullopt;
}

std::optional<std::string> wrapping_lacks(const LayoutSpec& spec) {
  if (search_wrapping(spec)) return std::nullopt;
  return "one spare, and one or two members more than a prime power that is a multiple of the "
         "width plus one";
}

LayoutTable search_bases(const LayoutSpec& spec) {
  const u32 members = spec.members;
  const bool field = is_prime_power(members);
  DifferenceSearch search(spec, wrapped_rows(spec),
                          field ? field_sums(members) : rotations(members));
  const u32 steps = std::min(12 * members * members, 12000U);
  const auto exact = [&] {
    return search.read_imbalance() == 1 && search.rebuild_imbalance() <= kGoodEnough;
  };
  search.add_base(steps);
  // The multiples of any base take every pair of columns to every pair of slots.
  if (!exact() && field && members <= kLargestAffine) {
    return table_of(members, field_multiples(search.bases(), members));
  }

  // Exact balance is worth a longer period only where there is a fair chance of finding it.
  const u32 patience = members <= 14 ? 4 * members : 8;
  const u32 most = std::min<u32>((kMaxTableBytes - 2) / members, 256);
  while (!exact() && search.count() < most) {
    const double imbalance = std::max(search.read_imbalance(), search.rebuild_imbalance());
    if (search.count() >= patience && imbalance <= kGoodEnough) break;
    search.add_base(steps);
  }
  // Wrapping is exact, but leaves members a whole period of its order apart.
  if (!exact() && can_wrap(spec, members - 1) && members <= spec.disorder) {
    return bose(members - 1, spec.width);
  }
  return table_of(members, search.bases());
}

std::optional<LayoutTable> search(const LayoutSpec& spec) {
  if (spec.spares == 1) {
    for (const KnownBases& known : kKnown) {
      if (known.members == spec.members && known.width == spec.width) {
        return table_of(spec.members, parse_bases(known.bases));
      }
    }
    if (bose_applies(spec.members, spec.width)) return bose(spec.members, spec.width);
  }
  return search_bases(spec);
}

Pattern wrap(u32 members, ConstBytes base, const Permutations& sums) {
  const auto order = static_cast<u32>(base.size());
  Stacker stacker(members);
  std::vector<u8> row(order);
  for (const std::array<u32, 2>& omitted : omissions(members, order)) {
    Permutations subset = identity(members);
    std::erase_if(subset, [&](u8 slot) { return slot == omitted[0] || slot == omitted[1]; });
    for (u32 shift = 0; shift < order; ++shift) {
      for (u32 i = 0; i < order; ++i) row[i] = subset[sums[shift * order + base[i]]];
      stacker.add_with_spares(ConstBytes(row).subspan(1), ConstBytes(row).first(1));
    }
  }
  return stacker.take();
}

std::optional<Arrangement> arrange(const LayoutSpec& spec, ConstBytes table) {
  if (table.size() < 2 || table[0] > 1) return std::nullopt;
  const bool field = table[0] == 1;
  const u32 order = table[1];
  const ConstBytes bases = table.subspan(2);
  if (!distinct_lists(bases, order, order) || (field && !is_prime_power(order))) {
    return std::nullopt;
  }
  Permutations sums = field ? field_sums(order) : rotations(order);
  Arrangement result;
  if (order == spec.members) {
    result.pattern = wrapped_rows(spec);
    result.bases.assign(bases.begin(), bases.end());
    result.shifts = std::move(sums);
  } else if (can_wrap(spec, order) && bases.size() == order) {
    result.pattern = wrap(spec.members, bases, sums);
  } else {
    return std::nullopt;
  }
  return result;
}

}  // namespace

const LayoutFamily kPddl{.name = "pddl",
                         .summary = "permutation development",
                         .has_spares = true,
                         .search = search,
                         .arrange = arrange};
const LayoutFamily kPddlWrap{.name = "pddl-wrap",
                             .summary = "PDDL wrapped over more members",
                             .has_spares = true,
                             .lacks = wrapping_lacks,
                             .search = search_wrapping,
                             .arrange = arrange};

}  // namespace weft
