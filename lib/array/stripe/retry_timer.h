// How long an operation waits for a fault to pass, before it gives data up in order to go on.
//
// Each piece of work, named by its first block, waits for each member by itself. The wait begins
// anew when the member fails more of its reads than before, or fails again after a success.
#pragma once

#include <map>
#include <vector>

#include "lib/array/volume/volume.h"

namespace weft {

// For each member, how many of an attempt's reads it failed or was away for.
using Failures = std::map<MemberId, u32>;

class RetryTimer {
 public:
  // Call after each attempt. False while a member deserves another. One that fails every read gets
  // member-timeout.
  Task<bool> has_expired(const Volume& volume, ArrayBlock work, Failures failures);
  // Ends the waits for the members that are not among `failures`.
  void note_attempt(ArrayBlock work, const Failures& failures = {});
  // Those that were still failing every read when it last expired.
  [[nodiscard]] const std::vector<MemberId>& unreadable() const { return unreadable_; }

 private:
  struct Wait {
    Instant since{};
    u32 failures = 0;
  };

  Instant since(ArrayBlock work, MemberId id, u32 failures);

  std::map<std::pair<ArrayBlock, MemberId>, Wait> waits_;
  std::vector<MemberId> unreadable_;
};

}  // namespace weft
