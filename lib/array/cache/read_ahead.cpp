#include "lib/array/cache/read_ahead.h"

#include <algorithm>

#include "lib/array/stripe/read_stripe.h"

namespace weft {
namespace {

constexpr u64 kLeastStream = 64;  // In blocks, as are the next two.
constexpr u64 kMostAhead = 8 * kMiB / kBlockSize;
// Several runs, so that a disk has its next one when it ends one, however parity and spares fall.
constexpr u64 kMostAheadOfHardDisk = 40 * kMiB / kBlockSize;
constexpr size_t kMostStripesAhead = 2048;
constexpr Duration kStreamLife = std::chrono::seconds(5);

}  // namespace

bool ReadAhead::is_active(const Stream& stream, Instant time) {
  return stream.ahead > stream.next && time < stream.used_at + kStreamLife;
}

// For all streams together.
u64 ReadAhead::budget() const {
  const Membership& members = volume_.members();
  if (!members.rotating()) return std::min<u64>(kMostAhead, cache_.size() / 4);
  return std::min({kMostAheadOfHardDisk * members.open_ids().size(), u64{cache_.size() * 2 / 3},
                   volume_.most_read_ahead()});
}

bool ReadAhead::note_read(Blocks blocks) {
  // A client with several reads in flight may deliver them a little out of order.
  const auto continues = [&](const Stream& stream) {
    return stream.length > 0 && blocks.first <= stream.next + 4 * blocks.count() &&
           blocks.end + 4 * blocks.count() > stream.next;
  };
  const Instant time = now();
  auto* stream = std::ranges::find_if(streams_, continues);
  if (stream == streams_.end()) {
    // Random reads take one another's places, and not a stream's.
    const auto worth = [time](const Stream& each) {
      return std::pair(is_active(each, time), each.used_at);
    };
    *std::ranges::min_element(streams_, {}, worth) = {blocks.end, blocks.end, blocks.count(), time};
    return false;
  }
  stream->used_at = time;
  if (blocks.end > stream->next) {
    stream->length += blocks.count();
    stream->next = blocks.end;
    stream->ahead = std::max(stream->ahead, blocks.end);
    if (stream->length >= kLeastStream) advance(*stream);
  }
  return stream->length >= kLeastStream;
}

void ReadAhead::advance(Stream& stream) {
  const u64 most = budget();
  u64 distance = std::min(stream.length, most);
  if (volume_.members().rotating()) {
    const auto is_other = [&](const Stream& each) {
      return &each != &stream && is_active(each, stream.used_at);
    };
    const auto others = static_cast<u64>(std::ranges::count_if(streams_, is_other));
    distance = std::min(2 * stream.length, most / (others + 1));
    // A slow client is served in long steps too.
    if (stream.ahead > stream.next + distance / 8 * 7) return;
  }
  const ArrayBlock end = std::min(stream.next + distance, volume_.state().all_blocks().end);
  while (stream.ahead < end && loading_.size() < kMostStripesAhead) {
    const Blocks stripe{stream.ahead, volume_.stripe_around(stream.ahead).end};
    if (loading_blocks_ + stripe.count() > most) break;
    stream.ahead = stripe.end;
    if (!is_loading(stripe)) loads_.spawn(load(stripe));
  }
}

bool ReadAhead::is_loading(Blocks blocks) const {
  const auto after = loading_.lower_bound(blocks.end);
  return after != loading_.begin() && std::prev(after)->second > blocks.first;
}

// If it fails, the client's own read will say why.
Task<> ReadAhead::load(Blocks blocks) {
  loading_.emplace(blocks.first, blocks.end);
  loading_blocks_ += blocks.count();
  Result<StripeLock> lock =
      co_await volume_.lock_stripe(blocks.first, blocks.count(), Access::kRead);
  if (lock) {
    lock->io_class = IoClass::kStream;
    co_await load_locked(*lock, blocks.within(lock->blocks));
  }
  loading_.erase(blocks.first);
  loading_blocks_ -= blocks.count();
  loaded.notify_all();
}

Task<> ReadAhead::load_locked(const StripeLock& lock, Blocks blocks) {
  if (cache_.available() < blocks.count()) co_return;
  Pins pins(cache_);
  std::vector<Frame*> frames(blocks.count());
  std::vector<u8*> places(blocks.count());
  StripeRead read{.blocks = blocks, .places = places, .repair = true};
  for (u32 i = 0; i < blocks.count(); ++i) {
    if (Frame* cached = cache_.find(blocks.first + i)) {
      cache_.touch(*cached);
      read.skipped.set(i);
    } else {
      frames[i] = &pins.take();
      places[i] = frames[i]->contents;
    }
  }
  if (read.skipped.count() == blocks.count()) co_return;
  const Activity::Scope activity(volume_.counters().clients);
  const Result<ReadOutcome> outcome = co_await read_stripe(volume_, lock, read);
  if (!outcome || !outcome->complete) co_return;
  // The lock keeps the stored contents still, and a newer dirty block would be in the cache.
  for (u32 i = 0; i < blocks.count(); ++i) {
    if (frames[i] != nullptr && cache_.find(blocks.first + i) == nullptr)
      cache_.add_clean(*frames[i], blocks.first + i);
  }
}

}  // namespace weft
