// Verifies every block against its entry, and every stripe against the code.
#include <algorithm>

#include "lib/array/stripe_io.h"
#include "lib/jobs/job.h"

namespace weft {
namespace {

constexpr u64 kScrubbedPerLook = 16;

// What one reading of a stripe found.
struct Audit {
  Buffer data;                           // Poisoned where it cannot be computed.
  std::vector<std::optional<Sum>> sums;  // By position, then lane.
  Bits incomplete;
  u64 bytes = 0;
};

Task<Result<Audit>> read_stripe(Job& job, const Claim& claim, bool repair) {
  const Shape& shape = *claim.shape;
  const u32 lanes = shape.geometry.lanes();
  Audit audit;
  StripeIo io(job.volume, claim);
  co_await io.load_entries();
  u64 unknown = 0;
  for (u32 position = 0; position < shape.code().positions(); ++position) {
    for (u32 lane = 0; lane < lanes; ++lane) {
      const std::optional<Sum>& sum = audit.sums.emplace_back(io.known_sum(position, lane));
      if (sum && sum->stored()) audit.bytes += kBlockSize;
      if (!sum && io.sites()[position / shape.code().elements()][0].live()) ++unknown;
    }
  }
  if (audit.bytes == 0 && unknown == 0 && job.members.whole()) co_return audit;

  co_await io.verify_all();
  co_await claim.memory.grow(shape.geometry.data_blocks() * kBlockSize);
  audit.data = Buffer(shape.geometry.data_blocks() * kBlockSize);
  for (u32 lane = 0; lane < lanes; ++lane) io.restore(lane);
  for (u64 i = 0; i < shape.geometry.data_blocks(); ++i)
    io.want(shape.start_of(claim.stripe) + i, audit.data.block(i));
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
Task<Result<u64>> check_parity(Job& job, const Claim& claim, const Audit& audit, bool rewrite) {
  const Shape& shape = *claim.shape;
  const u32 lanes = shape.geometry.lanes();
  StripeIo io(job.volume, claim);
  io.vacate();
  for (u64 i = 0; i < shape.geometry.data_blocks(); ++i) {
    if (audit.incomplete.test(i % lanes)) continue;
    io.give(shape.start_of(claim.stripe) + i, audit.data.block(i), Sum::of(audit.data.block(i)));
  }
  WEFT_CO_TRY(co_await io.run());
  u64 wrong = 0;
  for (u32 position = 0; position < shape.code().positions(); ++position) {
    for (u32 lane = 0; lane < lanes; ++lane) {
      const std::optional<Sum>& sum = audit.sums[size_t{position} * lanes + lane];
      if (!sum || io.result(position, lane) == nullptr || *sum == io.result_sum(position, lane))
        continue;
      ++wrong;
      if (!rewrite)
        job.members.count_error(io.sites()[position / shape.code().elements()][0].seat, false);
    }
  }
  const std::function<void()> nothing = [] {};
  if (rewrite && wrong > 0) WEFT_CO_TRY(co_await io.commit(nothing));
  co_return wrong;
}

Task<Status> rewrite_parity(Job& job, Stripe stripe) {
  const Result<Claim> claim = co_await job.volume.claim(0, stripe, Access::kJobWrite);
  if (!claim) co_return claim.error();
  if (!job.current()) co_return Status();
  const Result<Audit> audit = co_await read_stripe(job, *claim, true);
  if (!audit) co_return audit.error();
  if (audit->data.size() == 0) co_return Status();
  const Result<u64> wrong = co_await check_parity(job, *claim, *audit, true);
  if (!wrong) co_return wrong.error().code == Errc::kBusy ? Status() : wrong.error();
  job.findings.repaired_blocks += *wrong;
  co_return Status();
}

Task<Result<u64>> scrub_stripe(Job& job, Stripe stripe, bool repair) {
  Result<Claim> claim = co_await job.volume.claim(0, stripe, Access::kJobRead);
  if (!claim) co_return claim.error();
  if (!job.current()) co_return u64{0};
  const Result<Audit> audit = co_await read_stripe(job, *claim, repair);
  if (!audit) co_return audit.error();
  const Blocks blocks = claim->blocks;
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
  const Result<u64> wrong = co_await check_parity(job, *claim, *audit, false);
  if (!wrong) co_return wrong.error();
  job.findings.damaged_blocks += *wrong;
  *claim = Claim();
  if (repair && *wrong > 0) WEFT_CO_TRY(co_await rewrite_parity(job, stripe));
  co_return audit->bytes;
}

// Without a cursor, ends the scrub.
Task<Status> save_scrub(Job& job, std::optional<ArrayBlock> cursor) {
  const std::function<void(Stamp)> record = [&](Stamp) {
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
  const Interest ever_set = Interest::set_after(Stamp());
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
