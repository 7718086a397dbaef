// Remote members fail together with their host.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "lib/model/geometry.h"

namespace weft {

// One domain for each distinct label, where labels[i] is slot i's.
std::vector<Domain> domains_from(std::span<const std::string> labels);

// As choose_geometry(), but the members of one host form a domain if `request` names none and the
// rest of it allows. Warns of each host whose loss would lose the array.
Result<Geometry> choose_for_hosts(const GeometryRequest& request,
                                  std::span<const std::string> paths, u64 member_size,
                                  const Geometry* present = nullptr);

}  // namespace weft
