#include "lib/jobs/verifier.h"

#include <algorithm>

#include "lib/array/stripe/repair_stripe.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestRetry = 10min;
constexpr Duration kLastLateLook = 1h;
constexpr u64 kVerifiedPerLook = 16;

}  // namespace

bool Verifier::can_verify(MemberId id) const {
  const State& state = members_.state();
  return members_.mode() == Mode::kWritable && members_.serving() && !state.paused &&
         state.members.contains(id) && members_.live(id) != nullptr &&
         state.members.at(id).whole() && !state.has_spared_slot(id) &&
         !state.members.at(id).replaces;
}

void Verifier::try_soon() {
  for (const auto& [id, ranges] : members_.state().damaged) {
    Backoff& backoff = retries_[id];
    backoff.due = now();
    backoff.urgent = true;
  }
  volume_.changed().notify_all();
}

void Verifier::excuse(MemberId id) {
  if (const auto found = retries_.find(id); found != retries_.end())
    found->second.first_failure.reset();
}

bool Verifier::is_urgent() const {
  return std::ranges::any_of(retries_, [this](const auto& entry) {
    return entry.second.urgent && can_verify(entry.first);
  });
}

bool Verifier::stays_bad(MemberId id) const {
  const auto found = retries_.find(id);
  if (found == retries_.end() || !members_.state().damaged.contains(id)) return false;
  const Backoff& backoff = found->second;
  return backoff.first_failure &&
         backoff.last_failure >= *backoff.first_failure + 2 * block_retry_time(volume_.settings());
}

// Returns when something is next due.
Instant Verifier::schedule() {
  const State& state = members_.state();
  std::erase_if(retries_, [&](const auto& entry) { return !state.damaged.contains(entry.first); });
  std::erase_if(late_, [&](const auto& entry) { return !state.members.contains(entry.first); });
  Instant next = Instant::max();
  for (const auto& [id, record] : state.members) {
    if (!can_verify(id)) continue;
    if (state.damaged.contains(id))
      next = std::min(next, retries_.try_emplace(id, Backoff{now() + 1s}).first->second.due);
    const RangeSet unanswered = volume_.damage().take_unanswered(id);
    for (const Range& range : unanswered.ranges()) {
      late_[id].ranges.add(range);
      late_[id].backoff = {now() + 1s};
    }
    if (late_.contains(id)) next = std::min(next, late_[id].backoff.due);
  }
  return next;
}

Task<> Verifier::run() {
  while (!stopping_) {
    if (const Instant next = schedule(); now() < next) {
      co_await volume_.changed().wait_until(next);
      continue;
    }
    for (const MemberId id : std::vector(members_.open_ids())) {
      if (can_verify(id) && retries_.contains(id) && retries_[id].due <= now()) co_await retry(id);
      if (can_verify(id) && late_.contains(id) && late_[id].backoff.due <= now())
        co_await look_for_late_writes(id);
    }
    co_await yield();
  }
}

Task<> Verifier::retry(MemberId id) {
  const State& state = members_.state();
  job_.begin();
  DamageLog::Verification verification(volume_.damage());
  const bool repairing = !state.repairs_held;
  const Instant began = now();
  while (state.damaged.contains(id) && !verification.found_bad(id) && !job_.interrupted()) {
    const Blocks blocks = blocks_touching(state.damaged.at(id).ranges().front());
    const ArrayBlock end = co_await verify(id, blocks, verification);
    if (job_.same_activation()) verification.strike_off(id, {blocks.first, end});
    if (end != blocks.end) break;
  }
  Backoff& backoff = retries_[id];
  if (job_.interrupted() && !verification.found_bad(id)) {
    backoff.due = now() + kReadRetryDelay;
    co_return;
  }
  if (backoff.due <= began) backoff.urgent = false;  // Else it has been asked for again.
  if (repairing && verification.found_bad(id)) {
    backoff.first_failure = backoff.first_failure.value_or(now());
    backoff.last_failure = now();
  }
  // Until a fault has outlasted a passing one, its end is looked for often.
  if (stays_bad(id) || !repairing) backoff.delay = std::min(2 * backoff.delay, kLongestRetry);
  if (!backoff.urgent) backoff.due = now() + backoff.delay;
  if (!state.damaged.contains(id)) retries_.erase(id);
}

Task<> Verifier::look_for_late_writes(MemberId id) {
  job_.begin();
  const DamageLog::Verification verification(volume_.damage());
  const RangeSet ranges = late_[id].ranges;
  for (const Range& range : ranges.ranges()) {
    if (!job_.interrupted()) co_await verify(id, blocks_touching(range), verification);
  }
  Backoff& backoff = late_[id].backoff;
  if (!job_.interrupted()) backoff.delay += backoff.delay / 2;
  backoff.due = now() + backoff.delay;
  if (backoff.delay > kLastLateLook) late_.erase(id);
}

Task<ArrayBlock> Verifier::verify(MemberId id, Blocks blocks,
                                  const DamageLog::Verification& verification) {
  const State& state = members_.state();
  const auto going_on = [&] { return !job_.interrupted() && !verification.found_bad(id); };
  const auto is_on_member = [&](const StripLocations& strip) { return strip[kCurrent].id == id; };
  // One stripe at first, since a read that fails can take seconds.
  for (u64 at_once = 1; going_on(); at_once = std::min(2 * at_once, 64 * kVerifiedPerLook)) {
    if (blocks.within(state.all_blocks()).empty()) co_return blocks.end;
    const u32 index = state.shape_of(blocks.first);
    const Shape shape = state.shapes[index];  // The state's may change meanwhile.
    const Blocks some = blocks.within(state.blocks_in(index));
    const Stripe end = shape.stripe_from(some.end);
    const u64 deferrals = volume_.damage().deferrals();
    Stripe next = co_await job_.skip_ahead(shape, shape.stripe_of(some.first), end,
                                           ScanFilter::set_after(Sequence()));
    if (volume_.damage().deferrals() != deferrals) break;
    const u64 bytes = shape.geometry.strip * shape.code().width();
    for (const Stripe last = std::min(end, next + at_once); next < last && going_on(); ++next) {
      if (std::ranges::any_of(map_stripe(members_, shape, next), is_on_member))
        co_await job_.launch(next, 0, 2 * bytes, verify_stripe(index, next));
    }
    const Status status = co_await job_.join();
    if (!status) next = job_.done_before(next);
    blocks.first = std::clamp(shape.start_of(next), some.first, some.end);
  }
  co_return blocks.first;
}

// A scrub that only checks must not cause repairs.
Task<Result<u64>> Verifier::verify_stripe(u32 shape, Stripe stripe) {
  const Result<StripeLock> lock = co_await volume_.lock_stripe(shape, stripe, Access::kJobRead);
  if (!lock) co_return lock.error();
  if (!job_.current()) co_return u64{0};
  const StripeRepair repair{.store = !members_.state().repairs_held};
  const Result<RepairOutcome> outcome = co_await repair_stripe(volume_, *lock, repair);
  if (!outcome) co_return outcome.error();
  co_return lock->shape->geometry.strip * lock->shape->code().width();
}

}  // namespace weft
