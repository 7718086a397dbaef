#include "lib/array/patience.h"

#include <algorithm>

namespace weft {

// Beyond so many, a member's other faults share one wait.
Instant Patience::since(Seat seat, ArrayBlock at) {
  constexpr size_t kMostWaits = 4096;
  if (since_.size() >= kMostWaits && !since_.contains({at, seat})) at = ArrayBlock(~u64{0});
  return since_.try_emplace({at, seat}, now()).first->second;
}

void Patience::note_attempt(ArrayBlock at, const std::vector<Seat>& at_fault) {
  for (auto wait = since_.lower_bound({at, Seat()});
       wait != since_.end() && wait->first.first == at;) {
    const bool still = std::ranges::count(at_fault, wait->first.second) > 0;
    wait = still ? std::next(wait) : since_.erase(wait);
  }
}

Task<bool> Patience::is_exhausted(Membership& members, ArrayBlock at, std::vector<Seat> at_fault) {
  note_attempt(at, at_fault);
  bool exhausted = true;
  for (const Seat seat : at_fault) {
    if (now() < since(seat, at) + members.brief_patience()) exhausted = false;
  }
  if (!exhausted) co_return false;
  std::vector<Seat> unreadable;
  for (const Seat seat : at_fault) {
    Member* member = members.live(seat);
    if (member == nullptr) continue;
    const Instant deadline = since(seat, at) + members.member_timeout;
    const bool answers = co_await member->channel.answers();
    if (answers) continue;
    if (now() < deadline) co_return false;
    unreadable.push_back(seat);
  }
  unreadable_ = std::move(unreadable);
  co_return true;
}

}  // namespace weft
