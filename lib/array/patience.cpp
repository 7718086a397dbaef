#include "lib/array/patience.h"

namespace weft {

Task<bool> Patience::is_exhausted(Membership& members, std::vector<Seat> at_fault) {
  bool exhausted = true;
  for (const Seat seat : at_fault) {
    const Instant since = since_.try_emplace(seat, now()).first->second;
    exhausted = exhausted && now() >= since + members.brief_patience();
  }
  if (!exhausted) co_return false;
  std::vector<Seat> unreadable;
  for (const Seat seat : at_fault) {
    Member* member = members.live(seat);
    if (member == nullptr) continue;
    const Instant deadline = since_[seat] + members.member_timeout;
    const bool answers = co_await member->channel.answers();
    if (answers) continue;
    if (now() < deadline) co_return false;
    unreadable.push_back(seat);
  }
  unreadable_ = std::move(unreadable);
  co_return true;
}

}  // namespace weft
