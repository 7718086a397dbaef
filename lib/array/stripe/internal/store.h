// Stores a Solution on the members. All of these return kSuspended if the array is.
#pragma once

#include <functional>
#include <vector>

#include "lib/array/stripe/internal/compute.h"

namespace weft {

// Through the journal, as any change to a stripe's data must go. It needs an exclusive lock.
// kAgain while a table page that it must change cannot be read.
// `update` says what it settles. For `may_move`, see Journal::commit().
Task<Status> commit(StripeWork& work, const Solution& solution, std::function<void()> on_durable,
                    Update update, bool may_move);

struct PutOutcome {
  u64 stored_blocks = 0;
  u64 repaired_blocks = 0;        // And read back.
  std::vector<MemberId> blocked;  // Their unread table pages kept something from being stored.
  bool postponed = false;         // That happened on a required location.
};

// Straight to the locations that lack the blocks, which no power failure can make worse. Those that
// `required` picks are about to be believed, so they get an entry even for what was not computed.
Task<Result<PutOutcome>> put(StripeWork& work, const Solution& solution,
                             LocationFilter required = {});

// Before put(): gives up the unread table pages in its way that no block has needed since `since`.
Task<> give_up_pages(StripeWork& work, const Solution& solution, Instant since);

Error page_unread();

}  // namespace weft
