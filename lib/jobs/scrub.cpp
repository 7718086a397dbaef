// Verifies every block against its entry, and every stripe against the code.
#include <algorithm>

#include "lib/array/stripe/stripe_io.h"
#include "lib/jobs/job.h"

namespace weft {
namespace {

constexpr u64 kScrubbedPerLook = 16;

// What one reading of a stripe found.
struct Audit {
  Buffer data;                                     // Poisoned where it cannot be computed.
  std::vector<std::optional<Checksum>> checksums;  // By position, then lane.
  Bits incomplete;
  u64 bytes = 0;
};

Task<Result<Audit>> read_stripe(Job& job, const StripeLock& lock, bool repair) {
  const Shape& shape = *lock.shape;
  const u32 lanes = shape.geometry.lanes();
  Audit audit;
  StripeIo io(job.volume, lock);
  co_await io.load_entries();
  u64 unknown = 0;
  for (u32 position = 0; position < shape.code().positions(); ++position) {
    for (u32 lane = 0; lane < lanes; ++lane) {
      const std::optional<Checksum>& checksum =
          audit.checksums.emplace_back(io.known_checksum(position, lane));
      if (checksum && checksum->stored()) audit.bytes += kBlockSize;
      if (!checksum && io.map()[position / shape.code().elements()][0].live()) ++unknown;
    }
  }
  if (audit.bytes == 0 && unknown == 0 && job.members.whole()) co_return audit;

  co_await io.verify_all();
  co_await lock.memory.grow(shape.geometry.data_blocks() * kBlockSize);
  audit.data = Buffer(shape.geometry.data_blocks() * kBlockSize);
  for (u32 lane = 0; lane < lanes; ++lane) io.restore(lane);
  for (u64 i = 0; i < shape.geometry.data_blocks(); ++i)
    io.want(shape.start_of(lock.stripe) + i, audit.data.block(i));
  WEFT_CO_TRY(co_await io.run());
  if (repair) WEFT_CO_TRY(co_await io.put());
  audit.incomplete = io.incomplete_lanes();
  job.findings.damaged_blocks += io.damaged_blocks() + unknown;
  job.findings.repaired_blocks +=
      io.repaired_blocks() + (repair && io.complete() && io.blocked().empty() ? unknown : 0);
  co_return audit;
}

// Encodes the data afresh and compares. If `rewrite`, stores the result where there is a
// difference.
Task<Result<u64>> check_parity(Job& job, const StripeLock& lock, const Audit& audit, bool rewrite) {
  const Shape& shape = *lock.shape;
  const u32 lanes = shape.geometry.lanes();
  StripeIo io(job.volume, lock);
  io.vacate();
  for (u64 i = 0; i < shape.geometry.data_blocks(); ++i) {
    if (audit.incomplete.test(i % lanes)) continue;
    io.give(shape.start_of(lock.stripe) + i, audit.data.block(i),
            Checksum::of(audit.data.block(i)));
  }
  WEFT_CO_TRY(co_await io.run());
  u64 wrong = 0;
  for (u32 position = 0; position < shape.code().positions(); ++position) {
    for (u32 lane = 0; lane < lanes; ++lane) {
      const std::optional<Checksum>& checksum = audit.checksums[size_t{position} * lanes + lane];
      if (!checksum || io.result(position, lane) == nullptr ||
          *checksum == io.result_checksum(position, lane))
        continue;
      ++wrong;
      if (!rewrite)
        job.members.count_error(io.map()[position / shape.code().elements()][0].id, false);
    }
  }
  const std::function<void()> nothing = [] {};
  if (rewrite && wrong > 0) WEFT_CO_TRY(co_await io.commit(nothing));
  co_return wrong;
}

Task<Status> rewrite_parity(Job& job, Stripe stripe) {
  const Result<StripeLock> lock = co_await job.volume.lock_stripe(0, stripe, Access::kJobWrite);
  if (!lock) co_return lock.error();
  if (!job.current()) co_return Status();
  const Result<Audit> audit = co_await read_stripe(job, *lock, true);
  if (!audit) co_return audit.error();
  if (audit->data.size() == 0) co_return Status();
  const Result<u64> wrong = co_await check_parity(job, *lock, *audit, true);
  if (!wrong) co_return wrong.error().code == Errc::kBusy ? Status() : wrong.error();
  job.findings.repaired_blocks += *wrong;
  co_return Status();
}

Task<Result<u64>> scrub_stripe(Job& job, Stripe stripe, bool repair) {
  Result<StripeLock> lock = co_await job.volume.lock_stripe(0, stripe, Access::kJobRead);
  if (!lock) co_return lock.error();
  if (!job.current()) co_return u64{0};
  const Result<Audit> audit = co_await read_stripe(job, *lock, repair);
  if (!audit) co_return audit.error();
  const Blocks blocks = lock->blocks;
  if (audit->data.size() == 0) {
    job.members.note_healed(range_of(blocks));
    co_return u64{0};
  }
  for (u64 i = 0; i < blocks.count(); ++i) {
    if (job.members.note_contents(offset_of(blocks.first + i),
                                  {audit->data.block(i), kBlockSize})) {
      ++job.findings.lost_blocks;
    }
  }
  const Result<u64> wrong = co_await check_parity(job, *lock, *audit, false);
  if (!wrong) co_return wrong.error();
  job.findings.damaged_blocks += *wrong;
  *lock = StripeLock();
  if (repair && *wrong > 0) WEFT_CO_TRY(co_await rewrite_parity(job, stripe));
  co_return audit->bytes;
}

// Without a cursor, ends the scrub.
Task<Status> save_scrub(Job& job, std::optional<ArrayBlock> cursor) {
  const std::function<void(Sequence)> record = [&](Sequence) {
    State& state = job.members.state;
    if (!job.current() || !state.scrub) return;
    state.scrub_findings = job.findings;
    if (cursor) {
      state.scrub->cursor = *cursor;
      return;
    }
    state.last_job = job.findings;
    if (state.scrub->check_only && job.findings.damaged_blocks > 0) {
      state.last_job->failure =
          fmt::format("found {} damaged blocks; repair them with 'weft scrub {}'",
                      job.findings.damaged_blocks, state.name);
    }
    state.scrub.reset();
  };
  WEFT_CO_TRY(co_await job.volume.save(record));
  co_return job.current() ? Status() : job.status();
}

}  // namespace

Task<Status> run_scrub(Job& job) {
  const State& state = job.members.state;
  WEFT_CHECK(state.scrub.has_value());
  const Shape shape = state.shapes[0];
  const bool repair = !state.scrub->check_only;
  const u64 bytes = shape.geometry.strip * shape.code().width();
  const Stripe end = shape.end_stripe();
  const ScanFilter ever_set = ScanFilter::set_after(Sequence());
  job.findings = state.scrub_findings;
  job.members.pages.drop_clean();

  Stripe next = shape.stripe_of(state.scrub->cursor);
  while (next < end && !job.interrupted()) {
    next = co_await job.skip_ahead(shape, next, end, ever_set);
    for (const Stripe last = std::min(end, next + kScrubbedPerLook);
         next < last && !job.interrupted(); ++next) {
      co_await job.launch(next, bytes, 2 * bytes, scrub_stripe(job, next, repair));
      job.scrubbed = shape.start_of(job.done_before(next));
      if (job.time_to_save())
        (void)co_await save_scrub(job, job.scrubbed);  // A suspension interrupts.
    }
  }
  const Status status = co_await job.join();
  if (status) co_return co_await save_scrub(job, std::nullopt);
  if (job.current()) (void)co_await save_scrub(job, shape.start_of(job.done_before(next)));
  co_return status;
}

}  // namespace weft
