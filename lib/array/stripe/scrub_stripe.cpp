#include "lib/array/stripe/scrub_stripe.h"

#include "lib/array/stripe/internal/read_back.h"
#include "lib/array/stripe/internal/solve.h"
#include "lib/array/stripe/internal/store.h"

namespace weft {
namespace {

// What one reading of a stripe found.
struct Audit {
  Buffer data;  // Poisoned where it cannot be computed. Empty if nothing is stored.
  std::vector<std::optional<Checksum>> checksums;  // By position, then lane.
  Bits incomplete;
  u64 bytes = 0;
};

Task<Result<Audit>> audit_stripe(Volume& volume, const StripeLock& lock, bool repair,
                                 JobOutcome& findings) {
  const Shape& shape = *lock.shape;
  StripeWork work(volume, lock, every_lane(lock));
  co_await work.fetcher.load_entries();
  Audit audit;
  u64 unknown = 0;
  for (u32 position = 0; position < shape.code().positions(); ++position) {
    for (const u32 lane : work.blocks.lanes()) {
      const std::optional<Checksum> checksum = work.blocks.known_checksum(position, lane);
      audit.checksums.push_back(checksum);
      if (checksum && checksum->stored()) audit.bytes += kBlockSize;
      if (!checksum && work.blocks.locations(position)[kCurrent].live()) ++unknown;
    }
  }
  if (audit.bytes == 0 && unknown == 0 && volume.members().whole()) co_return audit;

  co_await work.fetcher.verify_all();
  co_await lock.memory.grow(shape.geometry.data_blocks() * kBlockSize);
  audit.data = Buffer(shape.geometry.data_blocks() * kBlockSize);
  for (const u32 lane : work.blocks.lanes()) work.requests.restore(lane);
  for (u64 i = 0; i < shape.geometry.data_blocks(); ++i)
    work.requests.want(shape.start_of(lock.stripe) + i, audit.data.block(i));
  const Result<Solution> solution = co_await solve(work);
  if (!solution) co_return solution.error();
  if (repair) {
    const Result<PutOutcome> stored = co_await put(work, *solution);
    if (!stored) co_return stored.error();
    findings.repaired_blocks += stored->repaired_blocks;
    if (work.requests.complete() && stored->blocked.empty()) findings.repaired_blocks += unknown;
  } else if (work.fetcher.damaged_blocks() > 0) {
    list_bad_blocks(work);
    volume.damage().hold_repairs();
  }
  findings.damaged_blocks += work.fetcher.damaged_blocks() + unknown;
  audit.incomplete = work.requests.incomplete_lanes();
  co_return audit;
}

// Encodes the data afresh, and counts the blocks that differ. If `rewrite`, it then stores them.
Task<Result<u64>> check_parity(Volume& volume, const StripeLock& lock, const Audit& audit,
                               bool rewrite) {
  const Shape& shape = *lock.shape;
  const u32 lanes = shape.geometry.lanes();
  StripeWork work(volume, lock, every_lane(lock), StoredData::kIgnored);
  for (u64 i = 0; i < shape.geometry.data_blocks(); ++i) {
    if (audit.incomplete.test(i % lanes)) continue;
    const u8* contents = audit.data.block(i);
    work.requests.give(shape.start_of(lock.stripe) + i, contents, Checksum::of(contents));
  }
  const Result<Solution> solution = co_await solve(work);
  if (!solution) co_return solution.error();
  u64 wrong = 0;
  for (u32 position = 0; position < shape.code().positions(); ++position) {
    for (u32 lane = 0; lane < lanes; ++lane) {
      const std::optional<Checksum>& stored = audit.checksums[size_t{position} * lanes + lane];
      const Computed computed = solution->at(position, lane);
      if (!stored || computed.contents == nullptr || *stored == computed.checksum) continue;
      ++wrong;
      const MemberId id = work.blocks.locations(position)[kCurrent].id;
      if (!rewrite) volume.damage().count_error(id, ErrorKind::kChecksum);
    }
  }
  const std::function<void()> nothing = [] {};
  const Update plain{};
  if (rewrite && wrong > 0) WEFT_CO_TRY(co_await commit(work, *solution, nothing, plain, false));
  co_return wrong;
}

}  // namespace

Task<Result<ScrubOutcome>> scrub_stripe(Volume& volume, const StripeLock& lock, bool repair,
                                        JobOutcome& findings) {
  const Result<Audit> audit = co_await audit_stripe(volume, lock, repair, findings);
  if (!audit) co_return audit.error();
  if (audit->data.size() == 0) {
    volume.damage().note_healed(range_of(lock.blocks));
    co_return ScrubOutcome();
  }
  for (u64 i = 0; i < lock.blocks.count(); ++i) {
    const std::optional<ArrayOffset> lost = volume.damage().note_contents(
        offset_of(lock.blocks.first + i), {audit->data.block(i), kBlockSize});
    if (lost) ++findings.lost_blocks;
  }
  const Result<u64> wrong = co_await check_parity(volume, lock, *audit, false);
  if (!wrong) co_return wrong.error();
  findings.damaged_blocks += *wrong;
  const bool padded = lock.blocks.count() < lock.shape->geometry.data_blocks();
  co_return ScrubOutcome{audit->bytes, *wrong > 0, padded && audit->incomplete.any()};
}

Task<Status> rewrite_parity(Volume& volume, const StripeLock& lock, JobOutcome& findings) {
  const Result<Audit> audit = co_await audit_stripe(volume, lock, true, findings);
  if (!audit) co_return audit.error();
  if (audit->data.size() == 0) co_return Status();
  const Result<u64> wrong = co_await check_parity(volume, lock, *audit, true);
  if (!wrong) co_return wrong.error().code == Errc::kAgain ? Status() : wrong.error();
  findings.repaired_blocks += *wrong;
  co_return Status();
}

}  // namespace weft
