// Questions about one stripe. None of them writes to it.
#pragma once

#include <span>
#include <vector>

#include "lib/array/volume/volume.h"

namespace weft {

// The blocks, counted from the first of `blocks`, that may be other than zeros. It reads only the
// entries.
Task<Bits> find_allocated(Volume& volume, const StripeLock& lock, Blocks blocks);

struct LaneLosses {
  Bits lost;        // Positions that no location holds.
  Bits unreadable;  // Data elements that cannot be computed from the rest.
};

// For each lane. It reads every block, and counts no errors.
Task<std::vector<LaneLosses>> find_losses(Volume& volume, const StripeLock& lock);

struct MissingBlock {
  u32 position = 0;
  u32 lane = 0;
  Side side = kCurrent;
};

// The contents of each, computed without it; or an empty buffer where that cannot be done.
Task<Result<std::vector<Buffer>>> recompute(Volume& volume, const StripeLock& lock,
                                            std::span<const MissingBlock> missing);

}  // namespace weft
