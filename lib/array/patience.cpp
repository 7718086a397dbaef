#include "lib/array/patience.h"

namespace weft {

// Beyond so many waits, a member's other faults share one.
Instant Patience::since(ArrayBlock work, Seat seat, u32 failures) {
  constexpr size_t kMostWaits = 4096;
  if (waits_.size() >= kMostWaits && !waits_.contains({work, seat})) work = ArrayBlock(~u64{0});
  Wait& wait = waits_[{work, seat}];
  if (failures > wait.failures) wait = {now(), failures};
  return wait.since;
}

void Patience::note_attempt(ArrayBlock work, const Failures& failures) {
  auto wait = waits_.lower_bound({work, Seat()});
  while (wait != waits_.end() && wait->first.first == work)
    wait = failures.contains(wait->first.second) ? std::next(wait) : waits_.erase(wait);
}

Task<bool> Patience::is_exhausted(Membership& members, ArrayBlock work, Failures failures) {
  note_attempt(work, failures);
  bool exhausted = true;
  for (const auto& [seat, count] : failures) {
    if (now() < since(work, seat, count) + members.brief_patience()) exhausted = false;
  }
  if (!exhausted) co_return false;
  std::vector<Seat> unreadable;
  for (const auto& [seat, count] : failures) {
    Member* member = members.live(seat);
    if (member == nullptr) continue;
    const Instant deadline = since(work, seat, count) + members.member_timeout;
    const bool answers = co_await member->channel.answers();
    if (answers) continue;
    if (now() < deadline) co_return false;
    unreadable.push_back(seat);
  }
  unreadable_ = std::move(unreadable);
  co_return true;
}

}  // namespace weft
