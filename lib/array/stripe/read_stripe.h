// Reads data from one stripe, computing what the members cannot supply.
//
// Here and in the other operations of this folder, the caller holds the stripe's lock, memory is
// block-aligned, and the error is kSuspended if the array is or becomes so.
#pragma once

#include <functional>
#include <span>

#include "lib/array/stripe/retry_timer.h"

namespace weft {

// The stored contents of a block if they are at hand, or null. They last until the operation ends.
using CleanBlocks = std::function<const u8*(ArrayBlock block)>;

struct StripeRead {
  Blocks blocks;
  u8* into = nullptr;
  std::span<u8* const> places{};  // Instead of that: one for each block.
  Bits skipped{};                 // Those that the caller has already, counted from the first.
  Bits avoided{};                 // Strips to read only if no plan does without.
  CleanBlocks clean{};            // May be empty.
  // Stores what is found damaged, and the elements that are computed whole.
  bool repair = false;
  RetryTimer* retries = nullptr;  // With this, kAgain while a block may yet become readable.
};

struct ReadOutcome {
  bool complete = false;  // Otherwise what could not be computed has come back poisoned.
  u64 damaged_blocks = 0;
};

Task<Result<ReadOutcome>> read_stripe(Volume& volume, const StripeLock& lock,
                                      const StripeRead& read);

}  // namespace weft
