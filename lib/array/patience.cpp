#include "lib/array/patience.h"

namespace weft {

// Beyond so many, a member's other stripes share one wait.
Instant Patience::since(Seat seat, Stripe stripe) {
  constexpr size_t kMostWaits = 4096;
  if (since_.size() >= kMostWaits && !since_.contains({seat, stripe})) stripe = Stripe(~u64{0});
  return since_.try_emplace({seat, stripe}, now()).first->second;
}

Task<bool> Patience::is_exhausted(Membership& members, Stripe stripe, std::vector<Seat> at_fault) {
  bool exhausted = true;
  for (const Seat seat : at_fault) {
    if (now() < since(seat, stripe) + members.brief_patience()) exhausted = false;
  }
  if (!exhausted) co_return false;
  std::vector<Seat> unreadable;
  for (const Seat seat : at_fault) {
    Member* member = members.live(seat);
    if (member == nullptr) continue;
    const Instant deadline = since(seat, stripe) + members.member_timeout;
    const bool answers = co_await member->channel.answers();
    if (answers) continue;
    if (now() < deadline) co_return false;
    unreadable.push_back(seat);
  }
  unreadable_ = std::move(unreadable);
  co_return true;
}

}  // namespace weft
