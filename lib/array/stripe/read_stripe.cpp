#include "lib/array/stripe/read_stripe.h"

#include "lib/array/stripe/internal/read_back.h"
#include "lib/array/stripe/internal/solve.h"
#include "lib/array/stripe/internal/store.h"

namespace weft {
namespace {

// An element that is reconstructed whole need not be reconstructed again by the rebuild.
void repair_whole_elements(StripeWork& work, Blocks blocks) {
  const Shape& shape = *work.lock.shape;
  const u64 lanes = shape.geometry.lanes();
  const ArrayBlock start = shape.start_of(work.lock.stripe);
  const u64 end = (blocks.end - start) / lanes;
  for (u64 data = divide_up(blocks.first - start, lanes); data < end; ++data) {
    if (const std::optional<u32> home = shape.code().home(static_cast<u32>(data)))
      work.requests.repair_if_lost(*home);
  }
}

}  // namespace

Task<Result<ReadOutcome>> read_stripe(Volume& volume, const StripeLock& lock,
                                      const StripeRead& read) {
  StripeWork work(volume, lock, lanes_of(*lock.shape, read.blocks));
  for (u32 i = 0; i < read.blocks.count(); ++i) {
    if (read.skipped.test(i)) continue;
    u8* into = read.places.empty() ? read.into + i * kBlockSize : read.places[i];
    work.requests.want(read.blocks.first + i, into);
  }
  for (const u32 strip : read.avoided) work.requests.avoid(strip);
  if (work.blocks.degraded()) {
    if (read.clean) work.requests.offer(read.clean);
    if (read.repair && volume.members().mode() == Mode::kWritable)
      repair_whole_elements(work, read.blocks);
  }
  const Result<Solution> solution = co_await solve(work, read.retries);
  if (!solution) co_return solution.error();
  if (read.repair && solution->has_blocks_to_store()) {
    WEFT_CO_TRY(co_await put(work, *solution));
  } else if (read.repair) {
    list_bad_blocks(work);
  }
  co_return ReadOutcome{work.requests.complete(), work.fetcher.damaged_blocks()};
}

}  // namespace weft
