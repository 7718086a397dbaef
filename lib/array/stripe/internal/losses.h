// What is done when something cannot be computed.
//
// First everything is tried: all of the lane is read, what failed is read again, and contents that
// no entry vouches for are put to the test. A read or a job then goes on without the block, which
// is left as it is, with its sources, and noted for another try. A write waits for the fault to
// pass, and only then gives up what stands in its way.
#pragma once

#include "lib/array/stripe/internal/work.h"

namespace weft {

// For work whose plans are incomplete. It ends with their operands in memory. Errors are solve()'s.
Task<Status> handle_losses(StripeWork& work, RetryTimer* retries);

// Tries everything in these lanes, and in any that turn out to be incomplete.
Task<Status> try_harder(StripeWork& work, Bits lanes);
// Gives these data elements of a lane up for good, by asking for poison to be written to them.
Task<> poison_blocks(StripeWork& work, u32 lane, Bits victims);
// Lists as lost the blocks of incomplete lanes that cannot be computed, and counts them.
u64 list_losses(const StripeWork& work);

}  // namespace weft
