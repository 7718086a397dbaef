#include "lib/jobs/balancer.h"

#include <algorithm>

namespace weft {

Bits Balancer::choose(const StripeMap& map) {
  std::vector<u32> sources;
  u64 key = 0;
  for (u32 strip = 0; strip < map.size(); ++strip) {
    const StripLocation& current = map[strip][kCurrent];
    if (current.live() && current.in_sync()) sources.push_back(strip);
    for (const StripLocation& location : map[strip]) {
      if (location.live() && !location.in_sync()) ++load_[location.id.value];
    }
    key = key * 1021 + current.id.value;
  }
  const u32 missing = static_cast<u32>(map.size() - sources.size());
  const u32 tolerance = shape_.code().tolerance();
  if (missing == 0) return {};

  if (choices_.size() > 4096) choices_.clear();
  auto& [uses_left, avoided] = choices_[key];
  if (uses_left == 0) {
    uses_left = shape_.layout().spec().tile;
    std::ranges::sort(sources, std::greater(), [&](u32 strip) {
      return std::pair(cost(map[strip][kCurrent]), -static_cast<int>(strip));
    });
    avoided.clear();
    for (u32 i = 0; missing + i < tolerance; ++i) avoided.set(sources[i]);
    for (const u32 strip : sources)
      load_[map[strip][kCurrent].id.value] += avoided.test(strip) ? 0 : uses_left;
  }
  --uses_left;
  return avoided;
}

double Balancer::cost(const StripLocation& location) const {
  return static_cast<double>(load_[location.id.value] + 1) *
         read_cost(shape_, location.id, *location.member);
}

double read_cost(const Shape& shape, MemberId id, const Member& member) {
  const std::vector<double>& costs = shape.layout().spec().read_costs;
  const double each = costs.empty() ? 1 : costs[shape.current.slot_of(id).value_or(Slot()).value];
  return each * (member.avoided() ? 1e9 : 1);
}

}  // namespace weft
