// The domain rule: no stripe has more strips in one domain than its code can lose, under any
// sparing.
#pragma once

#include <span>
#include <vector>

#include "lib/base/result.h"
#include "lib/layout/arrangement.h"

namespace weft {

inline constexpr size_t kMaxDomainLabel = 40;

// That the domains, if any, partition the slots and leave some way to keep the rule.
Status check_domains(const LayoutSpec& spec);

// For each slot, the index of its domain. Without domains, each slot is one.
std::vector<u32> domain_indices(const LayoutSpec& spec);

// The most strips and spare cells, together, that the rule allows a stripe.
u32 domain_room(const LayoutSpec& spec);

// Whether the rule holds for every stripe, whichever slots are spared.
bool keeps_domain_rule(const LayoutSpec& spec, const Arrangement& arrangement);

// See Layout::domains_tolerated().
u32 count_domains_tolerated(const LayoutSpec& spec, const Arrangement& arrangement,
                            std::span<const Slot> missing, const Sparing& sparing);

}  // namespace weft
