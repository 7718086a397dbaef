#include "lib/jobs/discarder.h"

#include <algorithm>

#include "lib/base/log.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kGatherTime = 5s;  // An idle array has taken its checkpoint by then.
constexpr Duration kDiscardAtStop = 2s;

// A step holds its stripes, so its size follows what the members have lately managed in this time.
constexpr Duration kDiscardStepTime = 50ms;
constexpr u64 kLeastDiscardStep = kMiB;
constexpr u64 kLargestDiscardStep = 32 * kMiB;
constexpr u64 kBytesPerRun = 512 * kKiB;  // What one more command counts for.
constexpr u64 kMostStripesHeld = 2048;
constexpr u64 kStripesPerTurn = 64;
constexpr int kRestPerDiscardStep = 3;  // While clients are at work.

constexpr u32 kMostRefusals = 3;
constexpr Duration kRestAfterRefusals = 24h;

}  // namespace

void Discarder::Trims::add(Range range, Sequence set_after) {
  if (range.length == 0) return;
  ranges.add(range);
  after = std::min(after, set_after);
}

void Discarder::Trims::add(const Trims& other) {
  for (const Range& range : other.ranges.ranges()) add(range, other.after);
}

Discarder::Discarder(Volume& volume, ArrayDevice& device)
    : volume_(volume), device_(device), step_bytes_(4 * kLeastDiscardStep) {
  device.on_trim = [this](Range range, Sequence after) {
    if (stopping_ || !volume_.settings().discard) return;
    pending_.add(range, after);
    if (running_.running() == 0) running_.spawn(run());
  };
}

Task<> Discarder::stop() {
  stopping_ = true;
  stop_at_ = now() + kDiscardAtStop;
  stop_asked_.notify_all();
  co_await running_.join();
}

Task<> Discarder::run() {
  for (bool last = false; !last && !(pending_.ranges.empty() && owed_.ranges.empty());) {
    co_await rest(kGatherTime);
    last = stopping_;
    if (all_in_sync()) pending_.add(std::exchange(owed_, {}));
    if (!volume_.settings().discard) owed_ = {};
    if (!is_wanted()) pending_ = {};
    if (!pending_.ranges.empty() && may_go_on()) co_await pass();
  }
}

Task<> Discarder::rest(Duration duration) {
  if (!stopping_) co_await stop_asked_.wait_for(duration);
}

// While the array is suspended, it cannot be told whether its members take discards.
bool Discarder::is_wanted() const {
  return volume_.settings().discard &&
         (!volume_.allows(Access::kWrite) ||
          std::ranges::any_of(volume_.members().open_ids(),
                              [this](MemberId id) { return is_asked(id); }));
}

bool Discarder::is_asked(MemberId id) const {
  const Member* member = volume_.members().live(id);
  const auto refused = refusals_.find(id);
  return member != nullptr && member->channel.disk()->can_discard() &&
         (refused == refusals_.end() || now() >= refused->second.left_alone_until);
}

bool Discarder::all_in_sync() const {
  const State& state = volume_.state();
  return std::ranges::all_of(state.members, [&](const auto& entry) {
    const Member* member = volume_.members().live(entry.first);
    if (member == nullptr) return state.is_spared(entry.first);
    return entry.second.whole() && !is_unwell(*member);
  });
}

bool Discarder::may_go_on() const {
  return volume_.settings().discard && volume_.allows(Access::kWrite) && now() < stop_at_;
}

Task<> Discarder::pass() {
  const Trims trims = std::exchange(pending_, {});
  const Result<Sequence> saved = co_await checkpoint();
  for (const Range& range : trims.ranges.ranges()) {
    Blocks rest = blocks_touching(range);
    while (saved && !rest.empty() && may_go_on())
      rest.first = co_await paced_step(rest, trims.after, *saved);
    pending_.add(range_of(rest), trims.after);
  }
}

// Returns one that has finished, and holds every trim so far. Small ones may still be in the cache.
Task<Result<Sequence>> Discarder::checkpoint() {
  WEFT_CO_TRY(co_await device_.write_back());
  Sequence tail = volume_.state().tail;
  const Transition note_tail = [&tail](StateMachine& machine) { tail = machine.state().tail; };
  if (volume_.journal().last_unsaved()) WEFT_CO_TRY(co_await volume_.save(note_tail));
  co_return tail;
}

Task<ArrayBlock> Discarder::paced_step(Blocks blocks, Sequence after, Sequence saved) {
  const Instant began = now();
  const Duration busy = volume_.counters().clients.total();
  const ArrayBlock reached = co_await step(blocks, after, saved);
  const Duration took = now() - began;
  if (took > kDiscardStepTime) {
    step_bytes_ = std::max(step_bytes_ / 2, kLeastDiscardStep);
  } else if (took < kDiscardStepTime / 2 && reached < blocks.end) {
    step_bytes_ = std::min(step_bytes_ * 2, kLargestDiscardStep);
  }
  co_await yield();
  if (volume_.counters().clients.total() != busy)
    co_await rest(std::min(kRestPerDiscardStep * took, kGatherTime));
  co_return reached;
}

Task<ArrayBlock> Discarder::step(Blocks blocks, Sequence after, Sequence saved) {
  const Permit gate = co_await volume_.enter();
  const State& state = volume_.state();
  // Until then, next_stripe() passes over nothing.
  const Status recorded = co_await volume_.members().record_failures();
  if (!recorded || !may_go_on()) co_return blocks.first;
  if (blocks.first >= state.all_blocks().end || !is_wanted()) co_return blocks.end;
  const u32 index = state.shape_of(blocks.first);
  const Shape& shape = state.shapes[index];
  const Blocks some = blocks.within(state.blocks_in(index));
  if (some.empty()) co_return blocks.end;

  const Stripe end = shape.stripe_from(some.end);
  const Stripe first = co_await next_stripe(volume_.members(), shape, shape.stripe_of(some.first),
                                            end, ScanFilter::set_after(after));
  const u64 stripes =
      step_bytes_ * shape.current.members.size() / (shape.geometry.strip * shape.code().width());
  const Stripe limit = std::min(end, first + std::clamp<u64>(stripes, 1, kMostStripesHeld));
  FreeRuns runs(volume_, index, after, saved);
  Stripe stripe = first;
  for (; stripe < limit && runs.has_room_for(stripe, step_bytes_ / kBytesPerRun); ++stripe) {
    const FreeRuns::Leftover leftover = co_await runs.add(stripe);
    const Range range = range_of(shape.blocks_of(stripe));
    if (leftover.unsaved) pending_.add(range, Sequence(saved.value - 1));
    if (leftover.away) owed_.add(range, after);
    if ((stripe - first + 1) % kStripesPerTurn == 0) co_await yield();
  }
  std::map<MemberId, RangeSet> by_member = co_await runs.take();
  Group members;
  for (auto& [id, found] : by_member) members.spawn(send(id, std::move(found)));
  co_await members.join();
  if (!volume_.allows(Access::kWrite)) co_return blocks.first;
  co_return std::clamp(shape.start_of(stripe), some.first, some.end);
}

// One at a time, so that a client's command finds at most one ahead of it.
Task<> Discarder::send(MemberId id, RangeSet runs) {
  for (const Range& run : runs.ranges()) {
    if (!is_asked(id) || !may_go_on()) break;
    Member& member = *volume_.members().live(id);
    const bool done = co_await member.channel.discard(MemberOffset(run.offset), run.length);
    if (done || member.failed()) {
      refusals_.erase(id);
    } else if (Refusals& refusals = refusals_[id]; ++refusals.in_a_row >= kMostRefusals) {
      refusals.left_alone_until = now() + kRestAfterRefusals;
      log(Level::kWarning, "{} refuses discards, so trimmed space is not given back to it",
          member.channel.disk()->path());
    }
  }
}

}  // namespace weft
