// Where a migration puts the new shape, and how far each of its steps may go.
//
// Both shapes share each member's ring. Going forward, the new one starts a gap before the old
// and the cursor runs up; going backward, it ends a gap after the old and the cursor runs down.
// A step may write only where the old shape holds nothing as of the cursor in the labels.
#pragma once

#include "lib/array/state/state.h"

namespace weft {

struct MigrationPlan {
  Shape from;  // Cut to the new size, if that is smaller.
  Shape to;
  Migration migration{};
};

// The furthest that the cursor may move next.
ArrayBlock reach(const Shape& from, const Shape& to, const Migration& migration);
bool is_finished(const Shape& to, const Migration& migration);

// `to` has its geometry, its assignment and the ring that its members allow. Without `blocks` it
// takes all that fits. Refuses with the reason if the data cannot be moved safely.
Result<MigrationPlan> plan_migration(const Shape& from, Shape to, std::optional<u64> blocks);

// The same shape in a shorter ring, if its data can be moved there.
std::optional<MigrationPlan> plan_shorter_ring(const Shape& from, u64 ring);

// The migration that undoes the one under way. The shapes change places and the direction turns, so
// the gap between them is the same. The cursor must lie between two stripes of the shape that it
// now leads to, so it moves back over the rest of the old stripe that it divides:
//
//     old stripes    |     |     |     |          going forward, cursor at c
//     new stripes    |   |   |   c   |   |
//     reversed             r-----'                these blocks must be written to the old shape
//
// Refuses if it could not get to the end.
Result<MigrationPlan> plan_reversal(const State& state);

}  // namespace weft
