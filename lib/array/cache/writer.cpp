#include "lib/array/cache/writer.h"

#include <algorithm>
#include <cstring>

namespace weft {
namespace {

constexpr u64 kBlocksAtOnce = 64;
// Fewer zeros than this go through the cache, since a trim waits for the journal.
constexpr u64 kLeastTrim = 16;
constexpr u64 kTrimBlocksAtOnce = 16 * 1024;

Blocks blocks_inside(ArrayOffset offset, u64 length) {
  return {block_of(offset + (kBlockSize - 1)), block_of(offset + length)};
}

void copy_or_zero(u8* into, const u8* contents, u64 length) {
  if (contents != nullptr) {
    std::memcpy(into, contents, length);
  } else {
    std::memset(into, 0, length);
  }
}

}  // namespace

Task<Status> Writer::store(Blocks blocks) {
  if (const bool logged = co_await writeback_.try_log(blocks); logged) co_return Status();
  Group stripes;
  while (!blocks.empty() && stripes.status()) {
    const Blocks some = blocks.within(volume_.stripe_around(blocks.first));
    stripes.spawn(writeback_.store(some));
    blocks.first = some.end;
    co_await stripes.join(kBlocksAtOnce);
  }
  co_await stripes.join();
  co_return stripes.status();
}

Task<Status> Writer::write(ArrayOffset offset, u64 length, const u8* contents) {
  const u64 most = std::min<u64>(kBlocksAtOnce, cache_.size() / 4) * kBlockSize;
  while (length > 0) {
    const u64 skip = offset.value % kBlockSize;
    const bool partial = skip != 0 || length < kBlockSize;
    const u64 step = partial ? std::min(length, kBlockSize - skip)
                             : std::min(round_down(length, kBlockSize), most);
    const Blocks blocks = blocks_touching(offset, step);
    WEFT_CO_TRY(co_await writeback_.make_room(blocks.count()));
    if (partial) {
      WEFT_CO_TRY(co_await patch_block(offset, step, contents));
    } else {
      co_await write_blocks(blocks, contents);
    }
    writeback_.note_written(blocks);
    volume_.damage().note_healed({offset.value, step});
    offset += step;
    length -= step;
    if (contents != nullptr) contents += step;
  }
  co_return Status();
}

Task<> Writer::write_blocks(Blocks blocks, const u8* contents) {
  Pins frames(cache_);
  for (u64 i = 0; i < blocks.count(); ++i) frames.take();
  const auto fill = [&] {
    for (u64 i = 0; i < blocks.count(); ++i) {
      copy_or_zero(frames[i].contents, contents != nullptr ? contents + i * kBlockSize : nullptr,
                   kBlockSize);
      frames[i].checksum = Checksum::of(frames[i].contents);
    }
  };
  co_await Loop::current().offload(blocks.count() * kBlockSize, std::ref(fill));
  for (u64 i = 0; i < blocks.count(); ++i)
    cache_.add_dirty(frames[i], blocks.first + i, frames[i].checksum);
}

// The lock lasts until the block is in the cache, so no other write to it can be stored and
// forgotten in between.
Task<Status> Writer::patch_block(ArrayOffset offset, u64 length, const u8* contents) {
  Pins pins(cache_);
  Frame& frame = pins.take();
  const Blocks block = blocks_touching(offset, length);
  const Result<StripeLock> lock = co_await read_under_lock(block, frame.contents);
  if (!lock) co_return lock.error();
  if (const Frame* newer = cache_.find(block.first))
    std::memcpy(frame.contents, newer->contents, kBlockSize);
  copy_or_zero(frame.contents + offset.value % kBlockSize, contents, length);
  cache_.add_dirty(frame, block.first, Checksum::of(frame.contents));
  co_return Status();
}

// Even a cached block needs the lock: a trim that is being stored is about to outdate it.
Task<Result<StripeLock>> Writer::read_under_lock(Blocks block, u8* into) {
  for (;;) {
    Result<StripeLock> lock = co_await volume_.lock_stripe(block.first, 1, Access::kRead);
    if (!lock) co_return lock;
    const Status status = co_await reader_.read_locked(*lock, block, into);
    if (status) co_return lock;
    if (status.error().code != Errc::kSuspended) co_return status.error();
  }
}

Task<Status> Writer::zero(ArrayOffset offset, u64 length) {
  const Blocks inside = blocks_inside(offset, length);
  if (inside.count() < kLeastTrim) co_return co_await write(offset, length, nullptr);
  const ArrayOffset end = offset + length;
  WEFT_CO_TRY(co_await write(offset, offset_of(inside.first) - offset, nullptr));
  WEFT_CO_TRY(co_await write(offset_of(inside.end), end - offset_of(inside.end), nullptr));
  WEFT_CO_TRY(co_await trim(inside));
  volume_.damage().note_healed({offset.value, length});
  co_return Status();
}

Task<Status> Writer::trim(Blocks blocks) {
  Group stripes;
  Status status;
  ArrayBlock look_again = blocks.first;
  while (!blocks.empty() && stripes.status()) {
    if (blocks.first >= look_again) {
      const Result<ArrayBlock> next = co_await free_space_.skip_free(blocks);
      if (!next) status = next.error();
      if (!next || *next >= blocks.end) break;
      blocks.first = *next;
      look_again = *next + FreeSpace::kBlocksPerSkip;
    }
    Permit turn = co_await trims_.acquire();
    const Blocks stripe = volume_.stripe_around(blocks.first);
    stripes.spawn(writeback_.trim(blocks.within(stripe), std::move(turn)));
    blocks.first = stripe.end;
    const size_t most = std::clamp<size_t>(kTrimBlocksAtOnce / stripe.count(), 2, 256);
    if (stripes.running() >= most) co_await stripes.join(most / 2);
    if (blocks.first >= look_again) co_await yield();
  }
  co_await stripes.join();
  status.merge(stripes.status());
  co_return status;
}

}  // namespace weft
