// Array: which blocks are free.
#include <algorithm>

#include "lib/array/device/array.h"
#include "lib/array/stripe/stripe_io.h"

namespace weft {
namespace {

constexpr u64 kMostStripesSurveyed = 4096;  // In one call.

void extend(std::vector<Extent>& extents, u64 blocks, bool allocated) {
  if (blocks == 0) return;
  if (extents.empty() || extents.back().allocated != allocated) extents.push_back({0, allocated});
  extents.back().length += blocks * kBlockSize;
}

// Whether the stored block is zeros, as far as the entries tell.
bool is_free(StripeIo& io, const Code& code, u32 data, u32 lane) {
  if (const std::optional<u32> home = code.home(data)) {
    if (const std::optional<Checksum> checksum = io.known_checksum(*home, lane)) return *checksum == Checksum::zero();
  }
  for (u32 position = 0; position < code.positions(); ++position) {
    if (io.known_checksum(position, lane).value_or(Checksum::zero()) != Checksum::zero()) return false;
  }
  return !io.unreadable(lane).test(data);
}

}  // namespace

// The cache is asked first: a block leaves it only after its entries are set.
Task<Result<ArrayBlock>> Array::skip_free(Blocks blocks) {
  blocks.end = front_->cache.next_dirty(blocks);
  WEFT_CO_TRY(co_await volume.wait_until_allowed(Access::kRead));
  const Permit gate = co_await volume.enter();
  const State& state = volume.members.state;
  while (!blocks.empty() && volume.allows(Access::kRead)) {
    const u32 index = state.shape_of(blocks.first);
    const Shape& shape = state.shapes[index];
    const Blocks some = blocks.within(state.blocks_in(index));
    if (some.empty()) break;
    const Stripe next = co_await volume.members.next_stripe(
        shape, shape.stripe_of(some.first), shape.stripe_from(some.end), ScanFilter::occupied());
    blocks.first = std::clamp(shape.start_of(next), some.first, some.end);
    if (blocks.first < some.end) break;
  }
  co_return blocks.first;
}

Task<Result<ArrayBlock>> Array::survey_stripe(Blocks blocks, std::vector<Extent>& extents) {
  const Result<StripeLock> lock = co_await volume.lock_stripe(blocks.first, blocks.count(), Access::kRead);
  if (!lock) co_return lock.error();
  blocks = blocks.within(lock->blocks);
  const Shape& shape = *lock->shape;
  const u64 changes = volume.members.changes();
  StripeIo io(volume, *lock, blocks);
  co_await io.load_entries();
  // What a member said before it failed no longer counts.
  const Status settled = co_await volume.members.settle();
  if (!settled || volume.members.changes() != changes) co_return blocks.first;
  for (ArrayBlock block = blocks.first; block < blocks.end; ++block) {
    const auto index = static_cast<u32>(block - shape.start_of(lock->stripe));
    const u32 lanes = shape.geometry.lanes();
    const Frame* frame = front_->cache.find(block);
    extend(extents, 1,
           frame != nullptr && frame->dirty()
               ? frame->checksum != Checksum::zero()
               : !is_free(io, shape.code(), index / lanes, index % lanes));
  }
  co_return blocks.end;
}

Task<Result<std::vector<Extent>>> Array::survey(Blocks blocks, u32 most) {
  std::vector<Extent> extents;
  ArrayBlock look_again = blocks.first;
  for (u64 stripes = 0; !blocks.empty() && extents.size() <= most && stripes < kMostStripesSurveyed;
       ++stripes) {
    if (blocks.first >= look_again) {
      co_await yield();
      const Result<ArrayBlock> next = co_await skip_free(blocks);
      if (!next) co_return next.error();
      extend(extents, *next - blocks.first, false);
      blocks.first = *next;
      look_again = *next + kSurveyBlocks;
      if (blocks.empty()) break;
    }
    const Result<ArrayBlock> next = co_await survey_stripe(blocks, extents);
    if (!next) co_return next.error();
    blocks.first = *next;
  }
  extents.resize(std::min<size_t>(extents.size(), most));
  co_return extents;
}

Task<Result<std::vector<Extent>>> Array::extents(ArrayOffset offset, u64 length, u32 most) {
  const Result<Permit> admitted = co_await admit(offset, length, false);
  if (!admitted) co_return admitted.error();
  if (length == 0 || most == 0) co_return fail(Errc::kInvalid, "nothing was asked for");
  const Blocks blocks{ArrayBlock(offset.value / kBlockSize),
                      ArrayBlock(divide_up(offset.value + length, kBlockSize))};
  Result<std::vector<Extent>> extents = co_await survey(blocks, most);
  if (!extents) co_return extents;
  extents->front().length -= offset.value % kBlockSize;
  for (Extent& extent : *extents) length -= extent.length = std::min(extent.length, length);
  co_return extents;
}

Task<> Array::limit_size(ArrayBlock end) {
  const Permit no_requests = co_await requests_.acquire_all();
  write_limit_ = end;
}

Task<Status> Array::check_free_from(ArrayBlock end) {
  const Result<Permit> admitted = co_await admit(ArrayOffset(0), 0, false);
  if (!admitted) co_return admitted.error();
  Status status = co_await front_->writeback.flush();
  for (Blocks rest{end, volume.members.state.all_blocks().end}; status && !rest.empty();) {
    const Result<std::vector<Extent>> extents = co_await survey(rest, 1);
    if (!extents) {
      status = extents.error();
    } else if (extents->front().allocated) {
      status = fail(Errc::kRefused,
                    "there is data at offset {}, beyond the new size; shrink the file system, then "
                    "discard the rest of the device with blkdiscard --offset {}",
                    rest.first.value * kBlockSize, end.value * kBlockSize);
    } else {
      rest.first += extents->front().length / kBlockSize;
    }
  }

  co_return status;
}

}  // namespace weft
