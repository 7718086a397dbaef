// Computes a block with the help of others that no entry vouches for.
//
// A member that was away, or that has lost a table page, may well hold the right contents. They are
// tried as operands for a block whose checksum is known, and the result counts only if it has that
// checksum. Nothing is thereby believed of the operands themselves.
#pragma once

#include <vector>

#include "lib/array/volume/plans.h"
#include "lib/store/entry.h"

namespace weft {

// Contents by position, null where there are none.
using Contents = std::vector<const u8*>;

struct Salvage {
  Request known;      // Its `lost`, `cached` and `zero`.
  Contents verified;  // For every position that is cached.
  // For each strip, the different things that its lost positions may hold.
  std::vector<std::vector<Contents>> guesses;
};

// Whether it has filled `into` with a block for `position` that has `checksum`.
bool salvage_block(Plans& plans, const Salvage& lane, u32 position, Checksum checksum, u8* into);

}  // namespace weft
