#include "lib/array/stripe/retry_timer.h"

namespace weft {

// Beyond so many waits, a member's other faults share one.
Instant RetryTimer::since(ArrayBlock work, MemberId id, u32 failures) {
  constexpr size_t kMostWaits = 4096;
  if (waits_.size() >= kMostWaits && !waits_.contains({work, id})) work = ArrayBlock(~u64{0});
  Wait& wait = waits_[{work, id}];
  if (failures > wait.failures) wait = {now(), failures};
  return wait.since;
}

void RetryTimer::note_attempt(ArrayBlock work, const Failures& failures) {
  auto wait = waits_.lower_bound({work, MemberId()});
  while (wait != waits_.end() && wait->first.first == work)
    wait = failures.contains(wait->first.second) ? std::next(wait) : waits_.erase(wait);
}

Task<bool> RetryTimer::has_expired(const Volume& volume, ArrayBlock work, Failures failures) {
  note_attempt(work, failures);
  bool expired = true;
  for (const auto& [id, count] : failures) {
    if (now() < since(work, id, count) + block_retry_time(volume.settings())) expired = false;
  }
  if (!expired) co_return false;
  std::vector<MemberId> unreadable;
  for (const auto& [id, count] : failures) {
    Member* member = volume.members().live(id);
    if (member == nullptr) continue;
    const Instant deadline = since(work, id, count) + volume.settings().member_timeout;
    const bool answers = co_await member->channel.answers();
    if (answers) continue;
    if (now() < deadline) co_return false;
    unreadable.push_back(id);
  }
  unreadable_ = std::move(unreadable);
  co_return true;
}

}  // namespace weft
