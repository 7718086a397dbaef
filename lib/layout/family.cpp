#include "lib/layout/family.h"

#include <algorithm>
#include <array>

#include "lib/base/text.h"
#include "lib/layout/domains.h"

namespace weft {
namespace {

constexpr std::array kFamilies{
    &kPddl,  &kPddlWrap, &kPrimeGroups, &kString,        &kOrthogonal,     &kPrime, &kRelpr,
    &kDatum, &kBibd,     &kRandom,      &kLeftSymmetric, &kRightSymmetric, &kFixed};

void append(std::string& list, std::string_view separator, std::string_view item) {
  if (!list.empty()) list += separator;
  list += item;
}

// What every family needs.
Status check_numbers(const LayoutSpec& spec) {
  if (spec.members < 2 || spec.members > kMaxMembers) {
    return fail(Errc::kInvalid, "an array has 2 to {} members, not {}", kMaxMembers, spec.members);
  }
  if (spec.spares >= spec.members) {
    return fail(Errc::kInvalid, "{} spares leave none of {} members for data; use fewer --spares",
                spec.spares, spec.members);
  }
  if (spec.width < 1 || spec.width > spec.members - spec.spares) {
    return fail(Errc::kInvalid,
                "width {} does not fit {} members with --spares {}; use a --width up to {}{}",
                spec.width, spec.members, spec.spares, spec.members - spec.spares,
                spec.spares > 0 ? ", fewer spares or more members" : " or more members");
  }
  if (std::max(spec.parity, spec.tolerance) >= spec.width) {
    return fail(Errc::kInvalid, "width {} leaves no room for data; use a greater --width",
                spec.width);
  }
  if (spec.tile < 1 || spec.tile > kMaxTile) {
    return fail(Errc::kInvalid, "a tile has 1 to {} strips, not {}", kMaxTile, spec.tile);
  }
  const auto sane = [](double cost) { return cost >= 1e-3 && cost <= 1e3; };
  if (!spec.read_costs.empty() &&
      (spec.read_costs.size() != spec.members || !std::ranges::all_of(spec.read_costs, sane))) {
    return fail(Errc::kInvalid, "each member's read cost must be from 0.001 to 1000");
  }
  return check_domains(spec);
}

std::optional<std::string> lacks(const LayoutFamily& family, const LayoutSpec& spec) {
  if (family.full_width && spec.width + spec.spares != spec.members) {
    return "stripes that span every member but the spares";
  }
  return family.lacks != nullptr ? family.lacks(spec) : std::nullopt;
}

// The nearest values of one field, below and above, with which the spec is admissible.
std::string nearest(LayoutSpec spec, u32 LayoutSpec::* field) {
  const u32 given = spec.*field;
  std::string found;
  for (const int step : {-1, 1}) {
    for (spec.*field = given + step; spec.*field <= kMaxMembers; spec.*field += step) {
      if (!admissible(spec)) continue;
      append(found, " or ", std::to_string(spec.*field));
      break;
    }
  }
  return found;
}

}  // namespace

std::span<const LayoutFamily* const> families() { return kFamilies; }

const LayoutFamily& default_family(LayoutNeeds needs) {
  const auto* found = std::ranges::find_if(kFamilies, [&](const LayoutFamily* family) {
    return (!needs.domains || family->keeps_domains) &&
           (!needs.read_costs || family->weighs_read_costs);
  });
  WEFT_CHECK(found != kFamilies.end());
  return **found;
}

Result<const LayoutFamily*> find_family(std::string_view name) {
  const auto* found = std::ranges::find(kFamilies, lower(trim(name)), &LayoutFamily::name);
  if (found != kFamilies.end()) return *found;
  std::string names;
  for (const LayoutFamily* family : kFamilies) append(names, ", ", family->name);
  return fail(Errc::kInvalid, "there is no layout {}; use one of {}", excerpt(name), names);
}

bool admissible(const LayoutSpec& spec) {
  const Result<const LayoutFamily*> family = find_family(spec.name);
  return family && check_numbers(spec) && !lacks(**family, spec);
}

std::string alternatives(const LayoutSpec& spec) {
  std::string advice;
  if (const std::string counts = nearest(spec, &LayoutSpec::members); !counts.empty()) {
    advice = counts + " members";
  }
  if (const std::string widths = nearest(spec, &LayoutSpec::width); !widths.empty()) {
    append(advice, ", or ", "--width " + widths);
  }
  if (const std::string spares = nearest(spec, &LayoutSpec::spares); !spares.empty()) {
    append(advice, ", or ", "--spares " + spares);
  }
  std::string names;
  LayoutSpec other = spec;
  for (const LayoutFamily* family : kFamilies) {
    other.name = family->name;
    const bool sure = !family->search_may_fail && (spec.domains.empty() || family->keeps_domains);
    if (sure && other.name != spec.name && admissible(other)) append(names, ", ", family->name);
  }
  if (!names.empty()) append(advice, ", or ", "--layout " + names);
  return advice;
}

Status check_spec(const LayoutSpec& spec) {
  const Result<const LayoutFamily*> family = find_family(spec.name);
  WEFT_TRY(family);
  WEFT_TRY(check_numbers(spec));
  if (const std::optional<std::string> need = lacks(**family, spec)) {
    return fail(Errc::kInvalid,
                "layout {} needs {}, so it has no form for {} members, width {} and --spares {}; "
                "use {}",
                (*family)->name, *need, spec.members, spec.width, spec.spares, alternatives(spec));
  }
  return {};
}

}  // namespace weft
