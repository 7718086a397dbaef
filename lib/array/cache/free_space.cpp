#include "lib/array/cache/free_space.h"

#include <algorithm>

#include "lib/array/stripe/inspect_stripe.h"

namespace weft {
namespace {

constexpr u64 kMostStripesSurveyed = 4096;  // In one call.

void extend(std::vector<Extent>& extents, u64 blocks, bool allocated) {
  if (blocks == 0) return;
  if (extents.empty() || extents.back().allocated != allocated) extents.push_back({0, allocated});
  extents.back().length += blocks * kBlockSize;
}

}  // namespace

// The cache is asked first: a block leaves it only after its entries are set.
Task<Result<ArrayBlock>> FreeSpace::skip_free(Blocks blocks) {
  blocks.end = cache_.next_dirty(blocks);
  WEFT_CO_TRY(co_await volume_.wait_until_allowed(Access::kRead));
  const Permit gate = co_await volume_.enter();
  const State& state = volume_.state();
  while (!blocks.empty() && volume_.allows(Access::kRead)) {
    const u32 index = state.shape_of(blocks.first);
    const Shape& shape = state.shapes[index];
    const Blocks some = blocks.within(state.blocks_in(index));
    if (some.empty()) break;
    const Stripe next = co_await next_stripe(volume_.members(), shape, shape.stripe_of(some.first),
                                             shape.stripe_from(some.end), ScanFilter::occupied());
    blocks.first = std::clamp(shape.start_of(next), some.first, some.end);
    if (blocks.first < some.end) break;
  }
  co_return blocks.first;
}

Task<Result<ArrayBlock>> FreeSpace::add_stripe(Blocks blocks, std::vector<Extent>& extents) {
  Result<StripeLock> lock =
      co_await volume_.lock_stripe(blocks.first, blocks.count(), Access::kRead);
  if (!lock) co_return lock.error();
  lock->io_class = IoClass::kStream;  // It wants leaves alone, which the table has side by side.
  blocks = blocks.within(lock->blocks);
  const u64 changes = volume_.members().changes();
  const Bits allocated = co_await find_allocated(volume_, *lock, blocks);
  // What a member said before it failed no longer counts.
  const Status recorded = co_await volume_.members().record_failures();
  if (!recorded || volume_.members().changes() != changes) co_return blocks.first;
  for (u32 i = 0; i < blocks.count(); ++i) {
    const Frame* frame = cache_.find(blocks.first + i);
    const bool dirty = frame != nullptr && frame->dirty();
    extend(extents, 1, dirty ? frame->checksum != Checksum::zero() : allocated.test(i));
  }
  co_return blocks.end;
}

Task<Result<std::vector<Extent>>> FreeSpace::extents(Blocks blocks, u32 most) {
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
      look_again = *next + kBlocksPerSkip;
      if (blocks.empty()) break;
    }
    const Result<ArrayBlock> next = co_await add_stripe(blocks, extents);
    if (!next) co_return next.error();
    blocks.first = *next;
  }
  extents.resize(std::min<size_t>(extents.size(), most));
  co_return extents;
}

}  // namespace weft
