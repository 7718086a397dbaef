// From an operation's requests to its results.
#pragma once

#include "lib/array/stripe/internal/compute.h"

namespace weft {

// kSuspended if the array is; kIo if what was given cannot be stored. With `retries`, kAgain if
// going on would give up data that may yet be read.
Task<Result<Solution>> solve(StripeWork& work, RetryTimer* retries = nullptr);

}  // namespace weft
