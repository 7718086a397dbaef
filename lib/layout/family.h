// The families of layouts. To add one, define a LayoutFamily in a file of its own, declare it
// here and list it in family.cpp.
#pragma once

#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "lib/base/result.h"
#include "lib/layout/arrangement.h"

namespace weft {

// What a search found. It is stored, so that placement never depends on repeating the search.
using LayoutTable = std::vector<u8>;
inline constexpr size_t kMaxTableBytes = 48 * kKiB;

// Each function may take for granted that the spec's numbers are in range, that width + spares
// <= members, and that the domains, if any, partition the slots.
struct LayoutFamily {
  std::string_view name;
  std::string_view summary;
  bool full_width = false;     // Stripes span all members that are not spare.
  bool has_spares = false;     // Spare space is part of its design, and so is on by default.
  bool keeps_domains = false;  // It keeps the domain rule by construction.
  bool weighs_read_costs = false;
  bool search_may_fail = false;  // Often enough that advice should not name it.
  // Quickly, what the family needs and the spec lacks, to follow "layout NAME needs ". Null if it
  // takes any spec.
  std::optional<std::string> (*lacks)(const LayoutSpec&) = nullptr;
  // Null if formulas say everything. Nothing if the search fails.
  std::optional<LayoutTable> (*search)(const LayoutSpec&) = nullptr;
  // Nothing if the table is malformed. The result is part of the format.
  std::optional<Arrangement> (*arrange)(const LayoutSpec&, ConstBytes table) = nullptr;
};

extern const LayoutFamily kPddl, kPddlWrap, kPrimeGroups, kString, kOrthogonal, kPrime, kRelpr,
    kDatum, kBibd, kRandom, kLeftSymmetric, kRightSymmetric, kFixed;

// In the order of the help, and of preference.
std::span<const LayoutFamily* const> families();

struct LayoutNeeds {
  bool domains = false;
  bool read_costs = false;
};
// The first family that meets them.
const LayoutFamily& default_family(LayoutNeeds needs);

// Ignores case. The error lists the names.
Result<const LayoutFamily*> find_family(std::string_view name);

// Whether the family can take the spec. It does not search. The error names what would work.
Status check_spec(const LayoutSpec& spec);
// As check_spec(), but cheaper, without the advice.
bool admissible(const LayoutSpec& spec);
// The member counts, widths and layouts nearest to a spec that its family cannot take.
std::string alternatives(const LayoutSpec& spec);

}  // namespace weft
