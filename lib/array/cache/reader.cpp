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

constexpr u64 kLeastStream = 64;
constexpr u64 kMostAhead = 8 * kMiB / kBlockSize;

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

bool Reader::copy_cached(Blocks blocks, u8* into) {
  for (ArrayBlock block = blocks.first; block < blocks.end; ++block, into += kBlockSize) {
    Frame* frame = cache_.find(block);
    if (frame == nullptr) return false;
    std::memcpy(into, frame->contents, kBlockSize);
    cache_.touch(*frame);
  }
  return true;
}

Task<Status> Reader::read(Blocks blocks, u8* into) {
  judge_members();
  if (usual_latency_ >= kDistantLatency) read_ahead(blocks);
  const auto overlaps = [&](Blocks other) { return !other.within(blocks).empty(); };
  while (std::ranges::any_of(prefetching_, overlaps)) co_await prefetched_.wait();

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
  const Duration delay = std::max(kLeastHedgeDelay, kSlowFactor * usual_latency_);
  while (!race->status) {
    co_await race->finished.wait_for(delay);
    if (race->status) break;
    Bits late;
    const StripeMap map = map_stripe(volume_.members(), *race->lock.shape, race->lock.stripe);
    for (u32 strip = 0; strip < map.size(); ++strip) {
      const StripLocation& location = map[strip][kCurrent];
      if (!location.live() || location.member->avoided()) continue;
      if (std::max(location.member->channel.silence(), location.member->channel.latency()) >= delay)
        late.set(strip);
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

void Reader::read_ahead(Blocks blocks) {
  // A client with several reads in flight may deliver them a little out of order.
  const auto continues = [&](const Stream& stream) {
    return blocks.first <= stream.next + 4 * blocks.count() &&
           blocks.end + 4 * blocks.count() > stream.next;
  };
  auto* stream = std::ranges::find_if(streams_, continues);
  if (stream == streams_.end()) {
    streams_.at(next_stream_) = {blocks.end, blocks.end, blocks.count()};
    next_stream_ = (next_stream_ + 1) % streams_.size();
    return;
  }
  if (blocks.end <= stream->next) return;
  stream->length += blocks.count();
  stream->next = blocks.end;
  stream->ahead = std::max(stream->ahead, blocks.end);
  if (stream->length < kLeastStream) return;
  const u64 distance = std::min({stream->length, kMostAhead, u64{cache_.size() / 4}});
  const ArrayBlock end = std::min(blocks.end + distance, volume_.state().all_blocks().end);
  while (stream->ahead < end && prefetching_.size() < 4 * kStripesAtOnce) {
    const Blocks stripe{stream->ahead, volume_.stripe_around(stream->ahead).end};
    if (prefetching_blocks_ + stripe.count() > std::min<u64>(kMostAhead, cache_.size() / 4)) break;
    stream->ahead = stripe.end;
    background_.spawn(prefetch(stripe));
  }
}

Task<> Reader::prefetch(Blocks blocks) {
  prefetching_.push_back(blocks);
  prefetching_blocks_ += blocks.count();
  const Buffer buffer(blocks.count() * kBlockSize);
  // If it fails, the client's own read will say why.
  (void)co_await read_stripes(blocks, buffer.data(), true);
  prefetching_.erase(std::ranges::find_if(prefetching_, [&](Blocks other) {
    return other.first == blocks.first && other.end == blocks.end;
  }));
  prefetching_blocks_ -= blocks.count();
  prefetched_.notify_all();
}

}  // namespace weft
