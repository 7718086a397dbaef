// How long an operation waits for a fault to pass, before it gives data up in order to go on.
#pragma once

#include <map>
#include <vector>

#include "lib/array/membership.h"

namespace weft {

class Patience {
 public:
  // Call after each attempt at the work that begins at this block, with the members that were away
  // or failed a read in it. False while one of them deserves another attempt. A member that fails
  // every read gets member-timeout.
  Task<bool> is_exhausted(Membership& members, ArrayBlock at, std::vector<Seat> at_fault);
  // Ends the waits for all but these members: their next fault is a new one.
  void note_attempt(ArrayBlock at, const std::vector<Seat>& at_fault = {});
  // Those that were still failing every read then.
  [[nodiscard]] const std::vector<Seat>& unreadable() const { return unreadable_; }

 private:
  Instant since(Seat seat, ArrayBlock at);

  std::map<std::pair<ArrayBlock, Seat>, Instant> since_;
  std::vector<Seat> unreadable_;
};

}  // namespace weft
