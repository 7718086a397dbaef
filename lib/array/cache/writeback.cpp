#include "lib/array/cache/writeback.h"

#include <algorithm>
#include <ranges>

#include "lib/array/stripe/stripe_io.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kDirtyAge = 1s;  // A dirty block is written after one to two of these.
constexpr Duration kRetryDelay = 200ms;
// A store counts for the blocks that it must keep track of, and at least for kLeastLoad.
constexpr u64 kLeastLoad = 64;
constexpr u64 kMaxLoad = 512 * kLeastLoad;
// Members in memory gain nothing from large batches, so small stores go in batches that fit the
// processor's cache.
constexpr u64 kFewBlocks = 16;
constexpr u64 kLeastLoadInMemory = 8 * kLeastLoad;
constexpr u64 kRipeBlocks = 2 * kMiB / kBlockSize;  // Enough to make a manifest's cost small.

}  // namespace

Writeback::Writeback(Volume& volume, Cache& cache) : volume_(volume), cache_(cache) {
  if (!volume.read_only) runner_.spawn(run());
}

Task<> Writeback::stop() {
  stopping_ = true;
  work_.notify_all();
  co_await runner_.join();
  co_await stores_.join();
}

Task<Status> Writeback::make_room(size_t count) {
  if (room_line_.idle() && cache_.available() >= count) co_return Status();
  const Permit first_in_line = co_await room_line_.acquire();
  const u64 failures = failures_;
  while (cache_.available() < count) {
    if (failures_ != failures) co_return last_failure_;
    starved_ = true;
    work_.notify_all();
    co_await cache_.progress.wait();
    starved_ = false;
  }
  co_return Status();
}

void Writeback::note_written(Blocks blocks) {
  while (!blocks.empty()) {
    const Blocks stripe = volume_.stripe_around(blocks.first);
    if (stripe.end > blocks.end || stripe.empty()) break;
    if (cache_.count_dirty(stripe) == stripe.count()) {
      ripe_.push_back(stripe);
      ripe_blocks_ += stripe.count();
    }
    blocks.first = stripe.end;
  }
  if (!awake_ || is_ripe() || cache_.waiting() > cache_.size() / 2) work_.notify_all();
}

bool Writeback::is_ripe() const {
  return ripe_blocks_ >= std::min<u64>(kRipeBlocks, cache_.size() / 8);
}

Task<Status> Writeback::flush() {
  if (volume_.read_only) co_return Status();
  const u64 round = cache_.end_round();
  const u64 failures = failures_;
  due_round_ = std::max(due_round_, round);
  work_.notify_all();
  while (!cache_.stored_through(round)) {
    if (failures_ != failures) co_return last_failure_;
    co_await cache_.progress.wait();
  }
  co_return Status();
}

Task<> Writeback::run() {
  Instant tick = now() + kDirtyAge;
  while (!stopping_) {
    if (now() >= tick) {
      due_round_ = std::max(due_round_, std::exchange(aged_round_, cache_.end_round()));
      tick = now() + kDirtyAge;
    }
    if (now() >= retry_at_) launch_due();
    awake_ = cache_.dirty() > 0;
    co_await work_.wait_until(!awake_ ? Instant::max() : retry_at_ > now() ? retry_at_ : tick);
  }
}

void Writeback::launch_due() {
  if (is_ripe()) {
    // A stripe that finds no room here waits its turn with the rest.
    for (const Blocks& stripe : std::exchange(ripe_, {})) {
      if (load_ < kMaxLoad) launch(stripe);
    }
    ripe_blocks_ = 0;
  }
  // Starting many at once makes large batches.
  if (load_ > kMaxLoad / 2) return;
  if (cache_.waiting() > cache_.size() / 2) draining_ = true;
  while (load_ < kMaxLoad && now() >= retry_at_) {
    const Frame* victim = cache_.oldest_waiting();
    draining_ = draining_ && cache_.waiting() > cache_.size() * 3 / 8;
    if (victim == nullptr) break;
    if (!draining_ && victim->round > due_round_ && !(starved_ && stores_.running() == 0)) break;
    launch_around(victim->block);
  }
}

void Writeback::launch_around(ArrayBlock victim) {
  const Blocks all = volume_.members.state.all_blocks();
  Blocks before = volume_.stripe_around(victim);
  Blocks after = before;
  launch(before);
  for (u32 i = 0; i < volume_.settings().window; ++i) {
    if (before.first > all.first) launch(before = volume_.stripe_around(before.first - 1));
    if (after.end < all.end) launch(after = volume_.stripe_around(after.end));
  }
}

void Writeback::launch(Blocks blocks) {
  if (cache_.pick(blocks)) stores_.spawn(store_picked(blocks));
}

Task<> Writeback::store_picked(Blocks blocks) {
  const u64 dirty = cache_.count_dirty(blocks);
  const u64 least =
      dirty < kFewBlocks && volume_.members.in_memory() ? kLeastLoadInMemory : kLeastLoad;
  const u64 load = std::max(least, dirty > 1 ? blocks.count() : 0);
  load_ += load;
  const Status status = co_await for_stripes(blocks, false);
  load_ -= load;
  if (!status) {
    ++failures_;
    last_failure_ = status.error();
    cache_.progress.notify_all();
  }
  work_.notify_all();
}

// The caller waits for the journal alone; the writes in place go on behind it.
Task<Status> Writeback::store(Blocks blocks) {
  const auto receipt = std::make_shared<Receipt>();
  stores_.spawn(store_and_tell(blocks, receipt));
  while (!receipt->status) co_await receipt->signed_off.wait();
  co_return *receipt->status;
}

Task<> Writeback::store_and_tell(Blocks blocks, std::shared_ptr<Receipt> receipt) {
  receipt->sign(co_await for_stripes(blocks, false, receipt.get()));
  work_.notify_all();
}

Task<Status> Writeback::trim(Blocks blocks, Permit /*turn*/) {
  co_return co_await for_stripes(blocks, true);
}

Task<Status> Writeback::for_stripes(Blocks blocks, bool trim, Receipt* receipt) {
  RetryTimer retries;
  while (trim ? !blocks.empty() : (blocks.first = cache_.next_dirty(blocks)) < blocks.end) {
    const u64 count = trim ? blocks.count() : cache_.count_dirty(blocks);
    Result<StripeLock> lock = co_await volume_.lock_stripe(blocks.first, count, Access::kWrite);
    Status status = lock ? Status() : lock.error();
    if (lock) {
      Receipt* if_last = lock->blocks.end >= blocks.end ? receipt : nullptr;
      status = co_await store_stripe(*lock, blocks.within(lock->blocks), trim, if_last, retries);
    }
    if (status) {
      blocks.first = lock->blocks.end;
    } else if (status.error().code == Errc::kBusy) {
      *lock = StripeLock();  // What it waits for may be a member that must be let back in.
      co_await sleep_for(kReadRetryDelay);
    } else if (status.error().code != Errc::kGone) {
      cache_.unpick(blocks);
      retry_at_ = now() + kRetryDelay;
      work_.notify_all();
      co_return status;
    }
  }
  co_return Status();
}

Task<Status> Writeback::store_stripe(const StripeLock& lock, Blocks blocks, bool trim, Receipt* receipt,
                                     RetryTimer& retries) {
  boost::container::small_vector<Frame*, 8> dirty;
  for (Blocks rest = blocks; (rest.first = cache_.next_dirty(rest)) < rest.end; ++rest.first) {
    cache_.begin_store(*dirty.emplace_back(cache_.find(rest.first)));
  }
  if (!trim && dirty.empty()) co_return Status();
  Bits lanes = trim ? lanes_of(*lock.shape, blocks) : Bits();
  for (const Frame* frame : dirty)
    lanes.set(static_cast<u32>(frame->block.value % lock.shape->geometry.lanes()));

  const Activity::Scope activity(volume_.clients);
  StripeIo io(volume_, lock, lanes);
  for (ArrayBlock block = blocks.first; trim && block < blocks.end; ++block) {
    io.give(block, zero_block(), Checksum::zero());
  }
  for (size_t i = 0; !trim && i < dirty.size(); ++i)
    io.give(dirty[i]->block, dirty[i]->contents, dirty[i]->checksum);
  Pins offered(cache_);
  const bool whole = dirty.size() == lock.shape->geometry.data_blocks();
  if (!whole) io.offer([&](ArrayBlock block) { return offered.clean(block); });

  // A stream of whole stripes would only push out what is worth keeping.
  const auto on_durable = [&] {
    for (Frame* frame : dirty) {
      // A job may have listed it as lost after it was overwritten.
      if (!volume_.members.state.lost.ranges().empty())
        volume_.members.note_contents(offset_of(frame->block), {frame->contents, kBlockSize});
      cache_.end_store(*frame, !trim && !whole);
    }
    for (ArrayBlock block = blocks.first; trim && block < blocks.end; ++block) {
      if (Frame* frame = cache_.find(block); frame != nullptr && !frame->dirty())
        cache_.drop(*frame);
    }
    if (receipt != nullptr) receipt->sign({});
  };
  Status status = co_await io.run(&retries);
  if (status) status = co_await io.commit(std::ref(on_durable));
  for (Frame* frame : dirty | std::views::reverse) {
    if (!status) cache_.fail_store(*frame);
    cache_.unpin(*frame);
  }
  co_return status;
}

}  // namespace weft
