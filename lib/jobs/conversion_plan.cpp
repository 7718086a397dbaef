#include "lib/jobs/conversion_plan.h"

#include <algorithm>

namespace weft {

u64 least_ring(const Shape& shape) {
  const u64 end = shape.base + shape.depth() + usual_gap(shape.ring) / kLeastGapParts;
  return std::min(round_up(end, 16), shape.ring);
}

u64 least_ring_after_migration(const Shape& shape) {
  Shape unwrapped = shape;
  unwrapped.base = 0;
  return least_ring(unwrapped);
}

std::optional<Areas> plan_conversion(const Areas& areas, u64 member_size, u64 ring) {
  if (areas.segmented()) return std::nullopt;
  // They are also what a step has to work in, so even a small member gets a few.
  const u64 usual = std::max(Segmenting::usual(member_size).spare_places, kLeastSparePlaces);
  for (u64 spares = usual; spares > 0; spares -= std::max<u64>(spares / 16, 1)) {
    Areas converted = areas.converted(member_size, spares);
    if (ring_within(converted.usable_blocks(member_size)) >= ring) return converted;
  }
  return std::nullopt;
}

SegmentNumber conversion_reach(const Areas& areas) {
  const u64 packed = areas.start_of(areas.packed_end).value;
  const u64 first_clear = divide_up(packed, areas.segment_blocks + 1);  // Counted in places.
  return SegmentNumber(first_clear - std::min(first_clear, areas.spare_places()));
}

}  // namespace weft
