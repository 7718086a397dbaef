#include "lib/array/cache/reader.h"

#include <algorithm>
#include <cstring>

#include "lib/array/stripe/read_stripe.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr u64 kLargestKeptRead = 8;  // In blocks. Larger reads are streams, and pass the cache by.
constexpr size_t kStripesAtOnce = 32;

constexpr Duration kJudgeEvery = 20ms;
constexpr Duration kProbeEvery = 1s;
// Below this the extra copy of a hedged read or of reading ahead costs more than it saves.
constexpr Duration kDistantLatency = 500us;
constexpr Duration kLeastHedgeDelay = 10ms;
constexpr int kSlowFactor = 8;

bool is_late(const Member& member, Duration delay) {
  return std::max(member.channel.silence(), member.channel.latency()) >= delay;
}

}  // namespace

// Two attempts at one read. The loser keeps the lock until its members answer.
struct Reader::Race {
  Race(StripeLock held, Blocks wanted, bool kept)
      : lock(std::move(held)), blocks(wanted), keep(kept) {}

  StripeLock lock;
  Blocks blocks;
  bool keep = false;
  Buffer winner;
  std::optional<Status> status;
  Signal finished;
};

Task<> Reader::stop() {
  co_await ahead_.stop();
  co_await background_.join();
}

// What a stream has consumed makes room for what is read ahead of it.
bool Reader::copy_cached(Blocks blocks, u8* into, bool consume) {
  for (ArrayBlock block = blocks.first; block < blocks.end; ++block, into += kBlockSize) {
    Frame* frame = cache_.find(block);
    if (frame == nullptr) return false;
    std::memcpy(into, frame->contents, kBlockSize);
    if (consume) {
      cache_.demote(*frame);
    } else {
      cache_.touch(*frame);
    }
  }
  return true;
}

Duration Reader::hedge_delay() const {
  return std::max(kLeastHedgeDelay, kSlowFactor * usual_latency_);
}

// Read-ahead is not hedged. So if a member is late, the client reads for itself.
Task<> Reader::await_read_ahead(Blocks blocks) {
  const Duration delay = hedge_delay();
  const auto late = [delay](const Member* member) { return is_late(*member, delay); };
  for (Instant look = now() + delay; ahead_.is_loading(blocks);) {
    if (now() >= look) {
      if (std::ranges::any_of(volume_.members().live_members(), late)) break;
      look = now() + delay;
    }
    co_await ahead_.loaded.wait_until(look);
  }
}

Task<Status> Reader::read(Blocks blocks, u8* into) {
  judge_members();
  const bool streaming = usual_latency_ >= kDistantLatency && ahead_.note_read(blocks);
  if (ahead_.is_loading(blocks)) co_await await_read_ahead(blocks);
  if (streaming && copy_cached(blocks, into, true)) co_return Status();

  const bool keep = blocks.count() <= kLargestKeptRead;
  if (blocks.end <= volume_.stripe_around(blocks.first).end) {
    co_return co_await read_stripes(blocks, into, keep);
  }
  Group stripes;
  while (!blocks.empty()) {
    Blocks some = blocks.within(volume_.stripe_around(blocks.first));
    if (some.empty()) some = blocks;  // The array has shrunk, which the lock will say.
    stripes.spawn(read_stripes(some, into, keep));
    into += some.count() * kBlockSize;
    blocks.first = some.end;
    if (stripes.running() == kStripesAtOnce) co_await stripes.join(kStripesAtOnce / 2);
  }
  co_await stripes.join();
  co_return stripes.status();
}

Task<Status> Reader::read_stripes(Blocks blocks, u8* into, bool keep) {
  while (!copy_cached(blocks, into)) {
    Result<StripeLock> lock =
        co_await volume_.lock_stripe(blocks.first, blocks.count(), Access::kRead);
    if (!lock) co_return lock.error();
    const Blocks some = blocks.within(lock->blocks);
    Status status;
    if (hedging_) {
      status = co_await read_hedged(std::move(*lock), some, into, keep);
    } else {
      status = co_await read_locked(*lock, some, into, keep);
    }
    if (!status && status.error().code != Errc::kSuspended) co_return status;
    if (!status) continue;
    into += some.count() * kBlockSize;
    blocks.first = some.end;
  }
  co_return Status();
}

Task<Status> Reader::read_locked(const StripeLock& lock, Blocks blocks, u8* into, bool keep,
                                 const Bits& late_strips) {
  const Activity::Scope activity(volume_.counters().clients);
  boost::container::small_vector<Frame*, 128> cached;
  for (ArrayBlock block = blocks.first; block < blocks.end; ++block)
    cached.push_back(cache_.find(block));
  // A few clean blocks would only split a stream's reads into more commands.
  const bool use_clean =
      keep || 2 * static_cast<u64>(std::ranges::count(cached, nullptr)) <= blocks.count();
  StripeRead read{.blocks = blocks, .into = into, .avoided = late_strips, .repair = true};
  for (u32 i = 0; i < blocks.count(); ++i) {
    if (cached[i] == nullptr || (!use_clean && !cached[i]->dirty())) continue;
    std::memcpy(into + i * kBlockSize, cached[i]->contents, kBlockSize);
    cache_.touch(*cached[i]);
    read.skipped.set(i);
  }
  Pins pins(cache_);
  const auto find_clean = [&pins](ArrayBlock block) { return pins.clean(block); };
  if (use_clean) read.clean = std::ref(find_clean);
  const Result<ReadOutcome> outcome = co_await read_stripe(volume_, lock, read);
  if (!outcome) co_return outcome.error();
  if (!keep || !outcome->complete) co_return Status();

  // The lock keeps the stored contents still, and a newer dirty block would be in the cache.
  for (u32 i = 0; i < blocks.count() && cache_.available() > 0; ++i) {
    if (read.skipped.test(i) || cache_.find(blocks.first + i) != nullptr) continue;
    Frame& frame = pins.take();
    std::memcpy(frame.contents, into + i * kBlockSize, kBlockSize);
    cache_.add_clean(frame, blocks.first + i);
  }
  co_return Status();
}

Task<Status> Reader::read_hedged(StripeLock lock, Blocks blocks, u8* into, bool keep) {
  co_await lock.memory.grow(2 * blocks.count() * kBlockSize);  // For both attempts.
  const auto race = std::make_shared<Race>(std::move(lock), blocks, keep);
  background_.spawn(run_attempt(race, Bits()));
  const Duration delay = hedge_delay();
  while (!race->status) {
    co_await race->finished.wait_for(delay);
    if (race->status) break;
    Bits late;
    const StripeMap map = map_stripe(volume_.members(), *race->lock.shape, race->lock.stripe);
    for (u32 strip = 0; strip < map.size(); ++strip) {
      const StripLocation& location = map[strip][kCurrent];
      if (!location.live() || location.member->avoided()) continue;
      if (is_late(*location.member, delay)) late.set(strip);
    }
    if (!late.any() || late.count() > race->lock.shape->code().tolerance()) continue;
    background_.spawn(run_attempt(race, late));
    while (!race->status) co_await race->finished.wait();
  }
  if (*race->status) std::memcpy(into, race->winner.data(), race->winner.size());
  co_return *race->status;
}

Task<> Reader::run_attempt(std::shared_ptr<Race> race, Bits late_strips) {
  Buffer buffer(race->blocks.count() * kBlockSize);
  Status status =
      co_await read_locked(race->lock, race->blocks, buffer.data(), race->keep, late_strips);
  if (race->status) co_return;
  race->status = std::move(status);
  race->winner = std::move(buffer);
  race->finished.notify_all();
}

// A member is slow while its reads take many times as long as is usual among its peers.
void Reader::judge_members() {
  const Instant time = now();
  if (time < judged_at_ + kJudgeEvery) return;
  judged_at_ = time;
  Membership& members = volume_.members();
  std::vector<Duration> latencies;
  hedging_ = false;
  for (const Member* member : members.live_members()) {
    if (member->channel.latency() > Duration()) latencies.push_back(member->channel.latency());
    const Duration worst = std::max(member->channel.latency(), member->channel.silence());
    hedging_ = hedging_ || member->channel.disk()->shared() || worst >= 4 * kDistantLatency;
  }
  if (latencies.empty()) return;
  std::ranges::sort(latencies);
  usual_latency_ = latencies[(latencies.size() - 1) / 2];

  const bool sample = time >= sampled_at_ + kProbeEvery;
  if (sample) sampled_at_ = time;
  const Duration limit = 2 * std::max(kLeastHedgeDelay, kSlowFactor / 2 * usual_latency_);
  for (const MemberId id : members.open_ids()) {
    Member* member = members.live(id);
    if (member == nullptr || !members.state().members.contains(id)) continue;
    const Duration latency = std::max(member->channel.latency(), member->channel.silence());
    member->slow = latency > (member->slow ? limit / 2 : limit);
    if (member->slow && sample && member->channel.silence() == Duration())
      background_.spawn(sample_latency(id));
  }
}

// Reads go round a slow member, so only this shows when it has recovered.
Task<> Reader::sample_latency(MemberId id) {
  const Permit gate = co_await volume_.enter();
  const Buffer buffer(kBlockSize);
  if (Member* member = volume_.members().live(id))
    co_await member->channel.read(kProbeOffset, buffer.bytes());
}

}  // namespace weft
