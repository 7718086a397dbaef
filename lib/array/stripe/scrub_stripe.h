// Verifies every block of one stripe against its entry, and the stripe against the code.
// Both add what they find to `findings`.
#pragma once

#include "lib/array/volume/volume.h"

namespace weft {

struct ScrubOutcome {
  u64 bytes_verified = 0;
  bool wrong_parity = false;      // It verifies, and does not belong to the data.
  bool may_lack_padding = false;  // It ends beyond the array, and not all of it can be computed.
};

// With `repair`, stores the blocks that do not verify. A shared lock will do.
Task<Result<ScrubOutcome>> scrub_stripe(Volume& volume, const StripeLock& lock, bool repair,
                                        JobOutcome& findings);

// Looks again, and replaces wrong parity. It needs an exclusive lock.
Task<Status> rewrite_parity(Volume& volume, const StripeLock& lock, JobOutcome& findings);

}  // namespace weft
