// How long an operation waits for a fault to pass, before it gives data up in order to go on.
#pragma once

#include <map>
#include <vector>

#include "lib/array/membership.h"

namespace weft {

class Patience {
 public:
  // Call after each attempt on a stripe, with the members that were away or failed a read in it.
  // False while one of them deserves another attempt. A member that fails every read gets
  // member-timeout.
  Task<bool> is_exhausted(Membership& members, Stripe stripe, std::vector<Seat> at_fault);
  // Those that were still failing every read then.
  [[nodiscard]] const std::vector<Seat>& unreadable() const { return unreadable_; }

 private:
  Instant since(Seat seat, Stripe stripe);

  std::map<std::pair<Seat, Stripe>, Instant> since_;
  std::vector<Seat> unreadable_;
};

}  // namespace weft
