#include "lib/layout/domains.h"

#include <algorithm>
#include <functional>
#include <numeric>
#include <set>

namespace weft {
namespace {

Status check_partition(const LayoutSpec& spec) {
  std::vector<const Domain*> owners(spec.members);
  std::set<std::string_view> labels;
  for (const Domain& domain : spec.domains) {
    const auto control = [](char c) { return static_cast<u8>(c) < ' ' || c == '\x7f'; };
    if (domain.label.empty() || domain.label.size() > kMaxDomainLabel ||
        std::ranges::any_of(domain.label, control)) {
      return fail(Errc::kInvalid, "a domain's label must be 1 to {} printable characters",
                  kMaxDomainLabel);
    }
    if (!labels.insert(domain.label).second) {
      return fail(Errc::kInvalid, "two domains are labelled '{}'; give each its own label",
                  domain.label);
    }
    if (domain.slots.empty()) {
      return fail(Errc::kInvalid, "domain '{}' has no members; list some or leave it out",
                  domain.label);
    }
    for (const Slot slot : domain.slots) {
      if (slot.value >= spec.members) {
        return fail(Errc::kInvalid, "domain '{}' names slot {}, but the slots are 0 to {}",
                    domain.label, slot.value, spec.members - 1);
      }
      if (const Domain* owner = owners[slot.value]) {
        return fail(Errc::kInvalid,
                    "domains overlap: slot {} is in '{}' and again in '{}'; name each member once",
                    slot.value, owner->label, domain.label);
      }
      owners[slot.value] = &domain;
    }
  }
  if (const auto left = std::ranges::find(owners, nullptr); left != owners.end()) {
    return fail(Errc::kInvalid, "slot {} is in no domain; put every member in exactly one",
                left - owners.begin());
  }
  return {};
}

}  // namespace

Status check_domains(const LayoutSpec& spec) {
  if (spec.domains.empty()) return {};
  WEFT_TRY(check_partition(spec));
  const u32 room = domain_room(spec);
  if (spec.width + spec.spares <= room) return {};
  if (spec.tolerance == 0) {
    return fail(Errc::kInvalid,
                "a code without redundancy survives the loss of no domain; use another --code");
  }
  if (spec.domains.size() == 1) {
    return fail(Errc::kInvalid,
                "nothing survives the loss of a domain that holds every member; name at least two "
                "domains, or none");
  }
  return fail(Errc::kInvalid,
              "the code can lose {} of a stripe's strips, so {} domains allow width and spares of "
              "{} together, not {} + {}; lower --width or --spares, or use more domains or a code "
              "that tolerates more",
              spec.tolerance, spec.domains.size(), room, spec.width, spec.spares);
}

std::vector<u32> domain_indices(const LayoutSpec& spec) {
  std::vector<u32> indices(spec.members);
  std::iota(indices.begin(), indices.end(), 0U);
  for (u32 index = 0; index < spec.domains.size(); ++index) {
    for (const Slot slot : spec.domains[index].slots) indices[slot.value] = index;
  }
  return indices;
}

u32 domain_room(const LayoutSpec& spec) {
  if (spec.domains.empty()) return spec.members;
  u32 room = 0;
  for (const Domain& domain : spec.domains) {
    room += std::min(spec.tolerance, static_cast<u32>(domain.slots.size()));
  }
  return room;
}

bool keeps_domain_rule(const LayoutSpec& spec, const Arrangement& arrangement) {
  if (!arrangement.enumerable()) return false;
  const std::vector<u32> domains = domain_indices(spec);
  std::vector<Cell> cells(spec.width);
  std::vector<u32> counts;
  Sparing sparing(spec.spares);
  for (u64 stripe = 0; stripe < arrangement.period_stripes(); ++stripe) {
    counts.assign(spec.members, 0);
    arrangement.place(stripe, {}, cells);
    for (const Cell& cell : cells) ++counts[domains[cell.slot.value]];
    // All strips of a stripe have the same slots for spares, so moving the first finds them.
    const Slot first = cells[0].slot;
    for (std::optional<Slot>& holder : sparing) {
      holder = first;
      arrangement.place(stripe, sparing, cells);
      holder.reset();
      ++counts[domains[cells[0].slot.value]];
    }
    if (std::ranges::max(counts) > spec.tolerance) return false;
  }
  return true;
}

u32 count_domains_tolerated(const LayoutSpec& spec, const Arrangement& arrangement,
                            std::span<const Slot> missing, const Sparing& sparing) {
  if (spec.domains.empty() || !arrangement.enumerable()) return 0;
  // Missing slots count as one more domain, which is always lost.
  const auto gone = static_cast<u32>(spec.domains.size());
  std::vector<u32> domains = domain_indices(spec);
  for (const Slot slot : missing) domains.at(slot.value) = gone;

  u32 tolerated = gone;
  std::vector<Cell> cells(spec.width);
  std::vector<u32> counts;
  for (u64 stripe = 0; stripe < arrangement.period_stripes() && tolerated > 0; ++stripe) {
    counts.assign(gone + 1, 0);
    arrangement.place(stripe, sparing, cells);
    for (const Cell& cell : cells) ++counts[domains[cell.slot.value]];
    std::sort(counts.begin(), counts.end() - 1, std::greater());
    u32 taken = 0;
    for (u32 lost = counts[gone]; taken < tolerated; ++taken) {
      lost += counts[taken];
      if (lost > spec.tolerance) break;
    }
    tolerated = taken;
  }
  return tolerated;
}

}  // namespace weft
