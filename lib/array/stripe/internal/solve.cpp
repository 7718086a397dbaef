#include "lib/array/stripe/internal/solve.h"

#include "lib/array/stripe/internal/losses.h"
#include "lib/base/log.h"

namespace weft {

Task<Result<Solution>> solve(StripeWork& work, RetryTimer* retries) {
  LaneRequests& requests = work.requests;
  for (;;) {
    co_await work.fetcher.fetch_operands();
    if (!requests.complete()) WEFT_CO_TRY(co_await handle_losses(work, retries));
    Solution solution = co_await Solution::compute(work);
    const Bits contradicted = solution.contradicted_lanes(requests);
    if (!contradicted.any()) {
      if (retries != nullptr && requests.complete()) retries->note_attempt(requests.first_block());
      co_return solution;
    }
    // Such a lane's parity does not belong to its data. It is planned again with the data alone.
    log(Level::kWarning, "stripe {} contradicts its own checksums; test this machine's memory",
        work.lock.stripe.value);
    for (const u32 lane : contradicted) {
      work.blocks.distrust_parity(lane);
      requests.note_distrusted(lane);
    }
  }
}

}  // namespace weft
