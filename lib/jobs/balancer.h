// Where the code leaves a restore a choice of survivors, spares those that have done the most.
#pragma once

#include <map>
#include <vector>

#include "lib/array/members/stripe_map.h"

namespace weft {

// What it costs to read from this member, where 1 is usual.
double read_cost(const Shape& shape, MemberId id, const Member& member);

class Balancer {
 public:
  explicit Balancer(const Shape& shape) : shape_(shape) {}

  // The strips not to read. Strips of one tile get one answer, which keeps the reads sequential.
  Bits choose(const StripeMap& map);

 private:
  [[nodiscard]] double cost(const StripLocation& location) const;

  const Shape& shape_;
  std::vector<u64> load_ = std::vector<u64>(kMaxMemberIds);  // Strips read or written.
  std::map<u64, std::pair<u32, Bits>> choices_;
};

}  // namespace weft
