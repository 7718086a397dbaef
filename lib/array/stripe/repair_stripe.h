// Gives the live locations of one stripe the blocks that they lack. Neither operation changes its
// data, so a shared lock will do. What cannot be computed is listed as lost, and stays as it is.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "lib/array/stripe/retry_timer.h"

namespace weft {

struct RepairOutcome {
  u64 stored_blocks = 0;
  u64 damaged_blocks = 0;
  u64 repaired_blocks = 0;
  u64 lost_blocks = 0;
  bool complete = true;           // All that was lacking could be computed.
  bool postponed = false;         // A restore must come back before it ends.
  std::vector<MemberId> blocked;  // Their unread table pages kept something from being stored.
};

struct StripeRepair {
  bool verify = true;  // Reads every block, and not only the entries.
  bool store = true;   // Otherwise what is bad is only listed.
  // Gives up the unread table pages that no block has needed since then.
  std::optional<Instant> pages_unneeded_since{};
};

// For damage that has been found and counted before.
Task<Result<RepairOutcome>> repair_stripe(Volume& volume, const StripeLock& lock,
                                          StripeRepair repair);

// The locations that a rebuild, a copy or a catch-up brings into sync.
struct RestoreScope {
  std::optional<MemberId> catching_up;  // Only this member's, if set.
  Sequence missed_from{};               // Changes up to this one are missing nowhere.

  [[nodiscard]] bool fills(const StripLocation& location) const {
    return location.live() && !location.in_sync() && (!catching_up || location.id == *catching_up);
  }
};

struct StripeRestore {
  RestoreScope scope;
  // The strips not to read. It is asked only if there is something to restore. May be empty.
  std::function<Bits(const StripeMap& map)> choose_avoided{};
  // Set for the last look before the restore ends, when the sources that are about to go are
  // verified, and their read errors get time to pass.
  RetryTimer* last_look = nullptr;
};

// Unless it is postponed, every location in the scope then has a true entry for every block.
Task<Result<RepairOutcome>> restore_stripe(Volume& volume, const StripeLock& lock,
                                           const StripeRestore& restore);

}  // namespace weft
