// Where a member of format 1 finds the room that format 2 takes. Nothing here does I/O.
#pragma once

#include <optional>

#include "lib/array/state/shape.h"
#include "lib/store/areas.h"

namespace weft {

// The shortest ring that leaves every block where it is, and enough of a gap for a migration.
u64 least_ring(const Shape& shape);
// The same if the blocks are migrated first, as they must be when they wrap round its end.
u64 least_ring_after_migration(const Shape& shape);

// With as many of the usual spare places as leave room for `ring`, and the usual slack beyond it.
// Nothing if the areas are segmented already, or there is no room for even one.
std::optional<Areas> plan_conversion(const Areas& areas, u64 member_size, u64 ring);

// The lowest that `packed_end` may go in one step, which must not write over a packed segment.
SegmentNumber conversion_reach(const Areas& areas);

}  // namespace weft
