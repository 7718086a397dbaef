#include "lib/array/stripe/write_stripe.h"

#include "lib/array/stripe/internal/losses.h"
#include "lib/array/stripe/internal/solve.h"
#include "lib/array/stripe/internal/store.h"

namespace weft {
namespace {

Bits lanes_written(const Shape& shape, const StripeWrite& write) {
  Bits lanes = lanes_of(shape, write.zeroed);
  for (const NewBlock& given : write.blocks)
    lanes.set(static_cast<u32>(given.block.value % shape.geometry.lanes()));
  return lanes;
}

Task<Status> solve_and_commit(StripeWork& work) {
  const Result<Solution> solution = co_await solve(work);
  if (!solution) co_return solution.error();
  const std::function<void()> nothing = [] {};
  const Update plain{};
  co_return co_await commit(work, *solution, nothing, plain, false);
}

}  // namespace

Task<Status> write_stripe(Volume& volume, const StripeLock& lock, const StripeWrite& write,
                          RetryTimer& retries) {
  StripeWork work(volume, lock, lanes_written(*lock.shape, write));
  for (ArrayBlock block = write.zeroed.first; block < write.zeroed.end; ++block)
    work.requests.give(block, zero_block(), Checksum::zero());
  for (const NewBlock& given : write.blocks)
    work.requests.give(given.block, given.contents, given.checksum);
  if (write.clean) work.requests.offer(write.clean);
  const Result<Solution> solution = co_await solve(work, &retries);
  if (!solution) co_return solution.error();
  const Update update{.settled = write.settled, .settled_through = write.settled_through};
  co_return co_await commit(work, *solution, write.on_durable, update, write.in_stream);
}

Task<Result<u64>> fill_stripe(Volume& volume, const StripeLock& lock, ConstBytes data) {
  StripeWork work(volume, lock, every_lane(lock), StoredData::kIgnored);
  const Blocks all = lock.shape->blocks_of(lock.stripe);
  u64 stored = 0;
  for (u64 i = 0; i < all.count(); ++i) {
    const u8* contents = i * kBlockSize < data.size() ? &data[i * kBlockSize] : zero_block();
    const Checksum checksum = Checksum::of(contents);
    work.requests.give(all.first + i, contents, checksum);
    if (checksum.stored()) ++stored;
  }
  const Result<Solution> solution = co_await solve(work);
  if (!solution) co_return solution.error();
  const LocationFilter everywhere = [](const StripLocation&) { return true; };
  const Result<PutOutcome> outcome = co_await put(work, *solution, everywhere);
  if (!outcome) co_return outcome.error();
  if (outcome->postponed) co_return page_unread();
  co_return stored;
}

Task<Status> write_off_stripe(Volume& volume, const StripeLock& lock) {
  StripeWork work(volume, lock, every_lane(lock));
  work.fetcher.stop_counting();
  WEFT_CO_TRY(co_await try_harder(work, work.blocks.all_lanes()));
  for (const u32 lane : work.blocks.lanes()) {
    const Bits victims = work.requests.unreadable(lane);
    if (victims.any()) co_await poison_blocks(work, lane, victims);
    work.requests.restore(lane);
  }
  co_return co_await solve_and_commit(work);
}

Task<Status> zero_lost_padding(Volume& volume, const StripeLock& lock) {
  StripeWork work(volume, lock, every_lane(lock));
  work.fetcher.stop_counting();
  WEFT_CO_TRY(co_await try_harder(work, work.blocks.all_lanes()));
  for (const u32 lane : work.blocks.lanes()) {
    std::vector<ArrayBlock> lost;
    for (const u32 data : work.requests.unreadable(lane))
      lost.push_back(work.requests.array_block(data, lane));
    if (lost.empty() || lost.front() < lock.blocks.end) continue;
    for (const ArrayBlock block : lost) work.requests.give(block, zero_block(), Checksum::zero());
    work.requests.restore(lane);
  }
  co_return co_await solve_and_commit(work);
}

}  // namespace weft
