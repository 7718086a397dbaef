// Array: reads, writes, zeroes and flushes.
#include <algorithm>
#include <cstring>

#include "lib/array/device/array.h"

namespace weft {
namespace {

constexpr u64 kBounceSize = kMiB;
constexpr u64 kBlocksAtOnce = 64;
// Fewer zeros than this go through the cache, since a trim waits for the journal.
constexpr u64 kLeastTrim = 16;
constexpr u64 kTrimBlocksAtOnce = 16 * 1024;

Blocks blocks_touching(ArrayOffset offset, u64 length) {
  return weft::blocks_touching(Range{offset.value, length});
}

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

Status Array::check(ArrayOffset offset, u64 length, bool writing) const {
  if (writing && read_only()) return fail(Errc::kPermission, "the array is read-only");
  const u64 end = writing && write_limit_ ? offset_of(*write_limit_).value : size();
  if ((offset.value | length) % kSectorSize != 0 || length > end || offset.value > end - length) {
    return fail(Errc::kInvalid, "{} bytes at {} are not whole sectors within the array's {}",
                length, offset.value, end);
  }
  return {};
}

Task<Result<Permit>> Array::admit(ArrayOffset offset, u64 length, bool writing) {
  Permit permit = co_await requests_.acquire();
  if (closed_) co_return fail(Errc::kShutdown, "the array is stopping");
  WEFT_CO_TRY(check(offset, length, writing));
  if (writing && !volume.allows(Access::kWrite)) {
    co_await volume.retry_if_full();
    WEFT_CO_TRY(co_await volume.wait_until_allowed(Access::kWrite));
  }
  co_return permit;
}

Task<Status> Array::read(ArrayOffset offset, Bytes bytes) {
  const Result<Permit> admitted = co_await admit(offset, bytes.size(), false);
  if (!admitted) co_return admitted.error();
  ++traffic_.reads;
  traffic_.bytes_read += bytes.size();
  if (bytes.empty()) co_return Status();
  if ((offset.value | bytes.size() | reinterpret_cast<uintptr_t>(bytes.data())) % kBlockSize == 0) {
    WEFT_CO_TRY(co_await front_->reader.read(blocks_touching(offset, bytes.size()), bytes.data()));
    co_return reject_poison(offset, bytes);
  }
  for (u64 done = 0; done < bytes.size();) {
    const u64 skip = (offset + done).value % kBlockSize;
    const u64 length = std::min(bytes.size() - done, kBounceSize - skip);
    const Blocks blocks = blocks_touching(offset + done, length);
    const Buffer bounce(blocks.count() * kBlockSize);
    WEFT_CO_TRY(co_await front_->reader.read(blocks, bounce.data()));
    std::memcpy(&bytes[done], bounce.data() + skip, length);
    done += length;
  }
  co_return reject_poison(offset, bytes);
}

Status Array::reject_poison(ArrayOffset offset, ConstBytes bytes) {
  const std::optional<ArrayOffset> lost = volume.members.note_contents(offset, bytes);
  if (!lost) return {};
  return fail(Errc::kIo, "the data at offset {} is lost; overwrite it from a backup", lost->value);
}

Task<Status> Array::write(ArrayOffset offset, ConstBytes bytes, bool fua) {
  const Result<Permit> admitted = co_await admit(offset, bytes.size(), true);
  if (!admitted) co_return admitted.error();
  ++traffic_.writes;
  traffic_.bytes_written += bytes.size();
  WEFT_CO_TRY(co_await write_sectors(offset, bytes.size(), bytes.data()));
  if (fua) co_return co_await store(blocks_touching(offset, bytes.size()));
  co_return Status();
}

Task<Status> Array::store(Blocks blocks) {
  Group stripes;
  while (!blocks.empty() && stripes.status()) {
    const Blocks some = blocks.within(volume.stripe_around(blocks.first));
    stripes.spawn(front_->writeback.store(some));
    blocks.first = some.end;
    co_await stripes.join(kBlocksAtOnce);
  }
  co_await stripes.join();
  co_return stripes.status();
}

Task<Status> Array::write_sectors(ArrayOffset offset, u64 length, const u8* contents) {
  const u64 most = std::min<u64>(kBlocksAtOnce, front_->cache.size() / 4) * kBlockSize;
  while (length > 0) {
    const u64 skip = offset.value % kBlockSize;
    const bool partial = skip != 0 || length < kBlockSize;
    const u64 step = partial ? std::min(length, kBlockSize - skip)
                             : std::min(round_down(length, kBlockSize), most);
    const Blocks blocks = blocks_touching(offset, step);
    WEFT_CO_TRY(co_await front_->writeback.make_room(blocks.count()));
    if (partial) {
      WEFT_CO_TRY(co_await patch_block(offset, step, contents));
    } else {
      co_await write_blocks(blocks, contents);
    }
    front_->writeback.note_written(blocks);
    volume.members.note_healed({offset.value, step});
    offset += step;
    length -= step;
    if (contents != nullptr) contents += step;
  }
  co_return Status();
}

Task<> Array::write_blocks(Blocks blocks, const u8* contents) {
  Pins frames(front_->cache);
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
    front_->cache.add_dirty(frames[i], blocks.first + i, frames[i].checksum);
}

// The lock lasts until the block is in the cache, so no other write to it can be stored and
// forgotten in between.
Task<Status> Array::patch_block(ArrayOffset offset, u64 length, const u8* contents) {
  Cache& cache = front_->cache;
  Pins pins(cache);
  Frame& frame = pins.take();
  const Blocks block = blocks_touching(offset, length);
  const Result<StripeLock> lock = co_await read_under_lock(block, frame.contents);
  if (!lock) co_return lock.error();
  if (const Frame* newer = cache.find(block.first))
    std::memcpy(frame.contents, newer->contents, kBlockSize);
  copy_or_zero(frame.contents + offset.value % kBlockSize, contents, length);
  cache.add_dirty(frame, block.first, Checksum::of(frame.contents));
  co_return Status();
}

// Even a cached block needs the lock: a trim that is being stored is about to outdate it.
Task<Result<StripeLock>> Array::read_under_lock(Blocks block, u8* into) {
  for (;;) {
    Result<StripeLock> lock = co_await volume.lock_stripe(block.first, 1, Access::kRead);
    if (!lock) co_return lock;
    const Status status = co_await front_->reader.read_locked(*lock, block, into);
    if (status) co_return lock;
    if (status.error().code != Errc::kGone) co_return status.error();
  }
}

Task<Status> Array::zero(ArrayOffset offset, u64 length, bool fua) {
  const Result<Permit> admitted = co_await admit(offset, length, true);
  if (!admitted) co_return admitted.error();
  const Blocks inside = blocks_inside(offset, length);
  if (inside.count() < kLeastTrim) {
    WEFT_CO_TRY(co_await write_sectors(offset, length, nullptr));
  } else {
    WEFT_CO_TRY(co_await write_sectors(offset, offset_of(inside.first) - offset, nullptr));
    WEFT_CO_TRY(co_await write_sectors(offset_of(inside.end),
                                       offset + length - offset_of(inside.end), nullptr));
    WEFT_CO_TRY(co_await trim(inside));
    volume.members.note_healed({offset.value, length});
  }
  if (!fua) co_return Status();
  co_return co_await front_->writeback.store(blocks_touching(offset, length));
}

Task<Status> Array::trim(Blocks blocks) {
  Group stripes;
  Status status;
  ArrayBlock look_again = blocks.first;
  while (!blocks.empty() && stripes.status()) {
    if (blocks.first >= look_again) {
      const Result<ArrayBlock> next = co_await skip_free(blocks);
      if (!next) status = next.error();
      if (!next || *next >= blocks.end) break;
      blocks.first = *next;
      look_again = *next + kSurveyBlocks;
    }
    Permit turn = co_await trims_.acquire();
    const Blocks stripe = volume.stripe_around(blocks.first);
    stripes.spawn(front_->writeback.trim(blocks.within(stripe), std::move(turn)));
    blocks.first = stripe.end;
    const size_t most = std::clamp<size_t>(kTrimBlocksAtOnce / stripe.count(), 2, 256);
    if (stripes.running() >= most) co_await stripes.join(most / 2);
    if (blocks.first >= look_again) co_await yield();
  }
  co_await stripes.join();
  status.merge(stripes.status());
  co_return status;
}

Task<Status> Array::flush() {
  const Result<Permit> admitted = co_await admit(ArrayOffset(0), 0, false);
  if (!admitted) co_return admitted.error();
  ++traffic_.flushes;
  if (front_->cache.dirty() > 0) co_await volume.retry_if_full();
  co_return co_await front_->writeback.flush();
}

}  // namespace weft
