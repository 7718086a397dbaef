#include "lib/array/cache/writeback.h"

#include <algorithm>

#include "lib/array/stripe/write_stripe.h"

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
constexpr u64 kFullStripeBatch = 2 * kMiB / kBlockSize;  // Enough to make a manifest's cost small.
constexpr size_t kMostLoggedAtOnce = 32;

}  // namespace

Writeback::Writeback(Volume& volume, Cache& cache) : volume_(volume), cache_(cache) {
  if (!volume.read_only()) runner_.spawn(run());
}

Task<> Writeback::stop() {
  stopping_ = true;
  work_.notify_all();
  co_await runner_.join();
  co_await stores_.join();
  co_await table_writer_.join();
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

// A stream that is shorter than a segment on each member would leave most of them to be copied.
u64 Writeback::stream_blocks(const Shape& shape) const {
  const Code& code = shape.code();
  return volume_.members().movable_segment_blocks() * shape.current.members.size() *
         code.data_elements() / code.positions();
}

void Writeback::note_written(Blocks blocks) {
  if (const u64 least = stream_blocks(volume_.state().shapes[0])) streams_.note(blocks, 2 * least);
  while (!blocks.empty()) {
    const Blocks stripe = volume_.stripe_around(blocks.first);
    if (stripe.empty()) break;
    // The long stripes of hard disks may get any of their parts last.
    if (stripe.end > blocks.end ? is_stream(stripe)
                                : cache_.count_dirty(stripe) == stripe.count()) {
      full_stripes_.push_back(stripe);
      full_blocks_ += stripe.count();
    }
    blocks.first = stripe.end;
  }
  if (!awake_ || has_full_stripes() || cache_.waiting() > cache_.size() / 2) work_.notify_all();
}

bool Writeback::has_full_stripes() const {
  return full_blocks_ >= std::min<u64>(kFullStripeBatch, cache_.size() / 8);
}

Task<Status> Writeback::flush() {
  if (volume_.read_only()) co_return Status();
  const Journal::Hurry hurry(volume_.journal());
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

// Nothing if they are too many, or a store has taken one: that would not settle it.
std::optional<std::vector<Frame*>> Writeback::frames_to_log(Blocks blocks) const {
  const u64 room = volume_.state().log.capacity - volume_.journal().intent_log().size();
  std::vector<Frame*> frames;
  for (; (blocks.first = cache_.next_dirty(blocks)) < blocks.end; ++blocks.first) {
    Frame* frame = cache_.find(blocks.first);
    if (frame->logged) continue;
    if (frame->state == FrameState::kStoring || frames.size() >= std::min(room, kMostLoggedAtOnce))
      return std::nullopt;
    frames.push_back(frame);
  }
  return frames;
}

Task<bool> Writeback::try_log(Blocks blocks) {
  if (!volume_.members().rotating() || volume_.state().log.capacity == 0) co_return false;
  const Journal::Hurry hurry(volume_.journal());
  const Permit turn = co_await logging_.acquire();  // Those that wait here share the next batch.
  const Permit gate = co_await volume_.enter();
  const std::optional<std::vector<Frame*>> frames = frames_to_log(blocks);
  if (!frames || !volume_.allows(Access::kWrite)) co_return false;
  if (frames->empty()) co_return true;

  IntentLog& log = volume_.journal().intent_log();
  std::vector<const IntentLog::Intent*> intents;
  for (Frame* frame : *frames) {
    cache_.pin(*frame);
    intents.push_back(&log.add(frame->block, frame->checksum, frame->contents));
  }
  const Activity::Scope activity(volume_.counters().clients);
  const Status status = co_await volume_.journal().log(std::move(intents));
  for (Frame* frame : *frames) {
    frame->logged = status.ok();
    cache_.unpin(*frame);
  }
  if (2 * log.size() > volume_.state().log.capacity) {
    due_round_ = std::max(due_round_, cache_.end_round());
    work_.notify_all();
  }
  co_return status.ok();
}

Task<> Writeback::run() {
  Instant tick = now() + kDirtyAge;
  while (!stopping_) {
    if (now() >= tick) {
      due_round_ = std::max(due_round_, aged_round_);
      aged_round_ = cache_.end_round();
      tick = now() + kDirtyAge;
      if (volume_.members().rotating() && volume_.journal().nearly_full() &&
          table_writer_.running() == 0) {
        table_writer_.spawn(volume_.write_tables_ahead());
      }
    }
    if (now() >= retry_at_) launch_due();
    awake_ = cache_.dirty() > 0;
    const Instant next = retry_at_ > now() ? retry_at_ : tick;
    co_await work_.wait_until(awake_ ? next : Instant::max());
  }
}

void Writeback::launch_due() {
  if (has_full_stripes()) {
    // A stripe that finds no room here waits its turn with the rest.
    for (const Blocks& stripe : std::exchange(full_stripes_, {})) {
      if (load_ < kMaxLoad || is_stream(stripe)) launch(stripe);
    }
    full_blocks_ = 0;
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
  const Blocks all = volume_.state().all_blocks();
  Blocks before = volume_.stripe_around(victim);
  Blocks after = before;
  launch(before);
  for (u32 i = 0; i < volume_.settings().window; ++i) {
    if (before.first > all.first) {
      before = volume_.stripe_around(before.first - 1);
      launch(before);
    }
    if (after.end < all.end) {
      after = volume_.stripe_around(after.end);
      launch(after);
    }
  }
}

void Writeback::launch(Blocks blocks) {
  const bool stream = is_stream(blocks);
  if (cache_.pick(blocks)) stores_.spawn(store_picked(blocks, stream));
}

// Hard disks get all whole stripes at once, since their runs are as long as their queues. The cache
// bounds those: a stripe is not all waiting again until its last store has begun.
bool Writeback::is_stream(Blocks blocks) const {
  return volume_.members().rotating() && blocks.count() >= kFewBlocks && cache_.all_waiting(blocks);
}

Task<> Writeback::store_picked(Blocks blocks, bool stream) {
  const u64 dirty = cache_.count_dirty(blocks);
  const u64 least =
      dirty < kFewBlocks && volume_.members().in_memory() ? kLeastLoadInMemory : kLeastLoad;
  const u64 load = stream ? 0 : std::max(least, dirty > 1 ? blocks.count() : 0);
  load_ += load;
  // No more can be launched, so the batch would wait in vain.
  if (load_ >= kMaxLoad && !at_most_load_) at_most_load_.emplace(volume_.journal());
  const Status status = co_await for_stripes(blocks, stream ? Action::kStream : Action::kStore);
  load_ -= load;
  if (load_ <= kMaxLoad / 2) at_most_load_.reset();
  if (!status) {
    ++failures_;
    last_failure_ = status.error();
    cache_.progress.notify_all();
  }
  work_.notify_all();
}

// The caller waits for the journal alone; the writes in place go on behind it.
Task<Status> Writeback::store(Blocks blocks) {
  const Journal::Hurry hurry(volume_.journal());
  const auto completion = std::make_shared<Completion>();
  stores_.spawn(store_and_tell(blocks, completion));
  while (!completion->status) co_await completion->finished.wait();
  co_return *completion->status;
}

Task<> Writeback::store_and_tell(Blocks blocks, std::shared_ptr<Completion> completion) {
  Status status = co_await for_stripes(blocks, Action::kStore, completion.get());
  completion->finish(std::move(status));
  work_.notify_all();
}

Task<Status> Writeback::trim(Blocks blocks, Permit /*turn*/) {
  const Journal::Hurry hurry(volume_.journal());
  co_return co_await for_stripes(blocks, Action::kTrim);
}

Task<Status> Writeback::for_stripes(Blocks blocks, Action action, Completion* completion) {
  RetryTimer retries;
  for (;;) {
    if (action != Action::kTrim) blocks.first = cache_.next_dirty(blocks);
    if (blocks.empty()) co_return Status();
    const u64 count = action == Action::kTrim ? blocks.count() : cache_.count_dirty(blocks);
    Result<StripeLock> lock = co_await volume_.lock_stripe(blocks.first, count, Access::kWrite);
    Status status = lock ? Status() : lock.error();
    if (lock) {
      if (action == Action::kStream) lock->io_class = IoClass::kStream;
      Completion* if_last = lock->blocks.end >= blocks.end ? completion : nullptr;
      status = co_await store_stripe(*lock, blocks.within(lock->blocks), action, if_last, retries);
    }
    if (status) {
      blocks.first = lock->blocks.end;
    } else if (status.error().code == Errc::kAgain) {
      *lock = StripeLock();  // What it waits for may be a member that must be let back in.
      co_await sleep_for(kReadRetryDelay);
    } else if (status.error().code != Errc::kSuspended) {
      cache_.unpick(blocks);
      retry_at_ = now() + kRetryDelay;
      work_.notify_all();
      co_return status;
    }
  }
}

Task<Status> Writeback::store_stripe(const StripeLock& lock, Blocks blocks, Action action,
                                     Completion* completion, RetryTimer& retries) {
  const bool trim = action == Action::kTrim;
  boost::container::small_vector<Frame*, 8> dirty;
  boost::container::small_vector<NewBlock, 8> given;
  for (ArrayBlock block = cache_.next_dirty(blocks); block < blocks.end;
       block = cache_.next_dirty({block + 1, blocks.end})) {
    Frame& frame = *cache_.find(block);
    cache_.begin_store(frame);
    dirty.push_back(&frame);
    if (!trim) given.push_back({block, frame.contents, frame.checksum});
  }
  if (!trim && dirty.empty()) co_return Status();

  const Activity::Scope activity(volume_.counters().clients);
  // A stream of whole stripes needs nothing cached, and would push out what is worth keeping.
  const bool whole = dirty.size() == lock.shape->geometry.data_blocks();
  Pins offered(cache_);
  const auto find_clean = [&offered](ArrayBlock block) { return offered.clean(block); };
  const auto on_durable = [&] {
    for (Frame* frame : dirty) {
      // A job may have listed it as lost after it was overwritten.
      if (!volume_.state().lost.empty())
        volume_.damage().note_contents(offset_of(frame->block), {frame->contents, kBlockSize});
      cache_.end_store(*frame, !trim && !whole);
    }
    if (trim) drop_clean(blocks);
    if (completion != nullptr) completion->finish({});
  };
  StripeWrite write{.blocks = {given.data(), given.size()}, .on_durable = std::ref(on_durable)};
  const u64 least = stream_blocks(*lock.shape);
  write.in_stream = whole && !trim && least > 0 && streams_.covers(blocks, least, cache_.size());
  const IntentLog& log = volume_.journal().intent_log();
  write.settled = log.blocks_within(blocks);
  write.settled_through = log.serial();
  if (trim) write.zeroed = blocks;
  if (!whole) write.clean = std::ref(find_clean);
  const Status status = co_await write_stripe(volume_, lock, write, retries);
  std::for_each(dirty.rbegin(), dirty.rend(), [&](Frame* frame) {
    if (!status) cache_.fail_store(*frame);
    cache_.unpin(*frame);
  });
  co_return status;
}

void Writeback::drop_clean(Blocks blocks) {
  for (ArrayBlock block = blocks.first; block < blocks.end; ++block) {
    if (Frame* frame = cache_.find(block); frame != nullptr && !frame->dirty()) cache_.drop(*frame);
  }
}

}  // namespace weft
