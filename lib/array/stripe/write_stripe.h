// Changes the data of one stripe, and its parity with it. Each needs an exclusive lock.
//
// kAgain means that a read error stands in the way and may yet pass. kIo means that too few members
// are left.
#pragma once

#include <functional>
#include <span>

#include "lib/array/stripe/read_stripe.h"

namespace weft {

struct NewBlock {
  ArrayBlock block;
  const u8* contents = nullptr;
  Checksum checksum;
};

struct StripeWrite {
  std::span<const NewBlock> blocks;
  Blocks zeroed{};
  CleanBlocks clean{};               // May be empty.
  std::function<void()> on_durable;  // Called before the blocks are in place.
  bool in_stream = false;  // It is the whole stripe, and its neighbours are overwritten too.
  std::vector<ArrayBlock> settled{};  // These two are as in Update.
  u64 settled_through = 0;
};

// Through the journal. Once `retries` has expired, it gives up unreadable data that is in its way.
Task<Status> write_stripe(Volume& volume, const StripeLock& lock, const StripeWrite& write,
                          RetryTimer& retries);

// Writes all of a stripe that is not in use yet, without the journal: `data`, and zeros after it.
// That counts from the next checkpoint. Returns how many of the blocks are other than zeros.
Task<Result<u64>> fill_stripe(Volume& volume, const StripeLock& lock, ConstBytes data);

// Poisons the data that cannot be computed, which makes all the rest of the stripe computable.
Task<Status> write_off_stripe(Volume& volume, const StripeLock& lock);

// The last stripe may reach beyond the array's end, where no client can overwrite what is lost.
// This writes its zeros again, in the lanes where nothing else is lost. Not during a migration.
Task<Status> zero_lost_padding(Volume& volume, const StripeLock& lock);

}  // namespace weft
