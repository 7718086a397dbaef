// What becomes of the bad blocks that an operation has met. A repair counts only once it has been
// flushed, read again and verified. Any other bad block is listed against its member.
//
// Lanes that could not be computed are left out: they are listed as lost or unrepaired.
#pragma once

#include "lib/array/stripe/internal/compute.h"

namespace weft {

// Whether the operation has stored this block.
using WasStored = std::function<bool(BlockRef block)>;

// After storing. Returns how many blocks are repaired.
Task<Result<u64>> read_back(StripeWork& work, const Solution& solution, WasStored was_stored);

// For an operation that stores nothing.
void list_bad_blocks(StripeWork& work);

}  // namespace weft
