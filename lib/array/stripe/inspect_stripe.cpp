#include "lib/array/stripe/inspect_stripe.h"

#include <algorithm>

#include "lib/array/stripe/internal/solve.h"

namespace weft {
namespace {

// Whether the stored block is zeros, as far as the entries tell.
bool is_free(const StripeWork& work, u32 data, u32 lane) {
  const StripeBlocks& blocks = work.blocks;
  if (const std::optional<u32> home = blocks.code().home(data)) {
    if (const std::optional<Checksum> checksum = blocks.known_checksum(*home, lane))
      return *checksum == Checksum::zero();
  }
  for (u32 position = 0; position < blocks.code().positions(); ++position) {
    if (blocks.known_checksum(position, lane).value_or(Checksum::zero()) != Checksum::zero())
      return false;
  }
  return !work.requests.unreadable(lane).test(data);
}

}  // namespace

Task<Bits> find_allocated(Volume& volume, const StripeLock& lock, Blocks blocks) {
  StripeWork work(volume, lock, lanes_of(*lock.shape, blocks));
  co_await work.fetcher.load_entries();
  const u32 lanes = lock.shape->geometry.lanes();
  const auto first = static_cast<u32>(blocks.first - lock.shape->start_of(lock.stripe));
  Bits allocated;
  for (u32 i = 0; i < blocks.count(); ++i) {
    if (!is_free(work, (first + i) / lanes, (first + i) % lanes)) allocated.set(i);
  }
  co_return allocated;
}

Task<std::vector<LaneLosses>> find_losses(Volume& volume, const StripeLock& lock) {
  StripeWork work(volume, lock, every_lane(lock));
  work.fetcher.stop_counting();
  co_await work.fetcher.load_entries();
  co_await work.fetcher.verify_all();
  std::vector<LaneLosses> losses;
  for (const u32 lane : work.blocks.lanes())
    losses.push_back({work.requests.request(lane).lost, work.requests.unreadable(lane)});
  co_return losses;
}

Task<Result<std::vector<Buffer>>> recompute(Volume& volume, const StripeLock& lock,
                                            std::span<const MissingBlock> missing) {
  StripeWork work(volume, lock, every_lane(lock));
  co_await work.fetcher.load_entries();
  for (const MissingBlock& block : missing) {
    work.fetcher.mark_bad({block.position, block.lane, block.side});
    work.requests.restore(block.lane);
  }
  const Result<Solution> solution = co_await solve(work);
  if (!solution) co_return solution.error();
  std::vector<Buffer> computed(missing.size());
  for (size_t i = 0; i < missing.size(); ++i) {
    const u8* contents = solution->at(missing[i].position, missing[i].lane).contents;
    if (contents == nullptr) continue;
    computed[i] = Buffer(kBlockSize);
    std::copy_n(contents, kBlockSize, computed[i].data());
  }
  co_return computed;
}

}  // namespace weft
