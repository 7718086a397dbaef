// The scrub: verifies every stripe that was ever written, in order.
#include <algorithm>

#include "lib/array/stripe/scrub_stripe.h"
#include "lib/array/stripe/write_stripe.h"
#include "lib/jobs/job.h"

namespace weft {
namespace {

constexpr u64 kScrubbedPerLook = 16;

Task<Status> fix_parity(Job& job, Stripe stripe) {
  const Result<StripeLock> lock = co_await job.volume.lock_stripe(0, stripe, Access::kJobWrite);
  if (!lock) co_return lock.error();
  if (!job.current()) co_return Status();
  co_return co_await rewrite_parity(job.volume, *lock, job.findings);
}

Task<Status> fix_padding(Job& job, Stripe stripe) {
  const Result<StripeLock> lock = co_await job.volume.lock_stripe(0, stripe, Access::kJobWrite);
  if (!lock) co_return lock.error();
  if (!job.current() || job.members.state().shapes.size() > 1) co_return Status();
  const Status status = co_await zero_lost_padding(job.volume, *lock);
  co_return status || status.error().code == Errc::kAgain ? Status() : status;
}

Task<Result<u64>> scrub_one(Job& job, Stripe stripe, bool repair) {
  Result<StripeLock> lock = co_await job.volume.lock_stripe(0, stripe, Access::kJobRead);
  if (!lock) co_return lock.error();
  if (!job.current()) co_return u64{0};
  const Result<ScrubOutcome> outcome =
      co_await scrub_stripe(job.volume, *lock, repair, job.findings);
  if (!outcome) co_return outcome.error();
  *lock = StripeLock();
  if (repair && outcome->wrong_parity) WEFT_CO_TRY(co_await fix_parity(job, stripe));
  if (repair && outcome->may_lack_padding) WEFT_CO_TRY(co_await fix_padding(job, stripe));
  co_return outcome->bytes_verified;
}

struct ScrubRun {
  DamageLog::Verification verification;
  ArrayBlock first;
};

// Without a cursor, ends the scrub.
Task<Status> save_scrub(Job& job, ScrubRun& run, std::optional<ArrayBlock> cursor) {
  const Transition record = [&](StateMachine& machine) {
    const State& state = machine.state();
    if (!job.current() || !state.scrub) return;
    for (const auto& [id, member] : state.members) {
      if (member.whole() && !member.replaces && !member.damaged_table && !state.has_spared_slot(id))
        run.verification.strike_off(id, {run.first, cursor.value_or(state.all_blocks().end)});
    }
    if (cursor) {
      machine.save_scrub_progress(*cursor, job.findings);
    } else {
      machine.finish_scrub(job.findings, Loop::current().wall_clock());
    }
  };
  WEFT_CO_TRY(co_await job.volume.save(record));
  co_return job.current() ? Status() : job.status();
}

}  // namespace

Task<Status> run_scrub(Job& job) {
  const State& state = job.members.state();
  WEFT_CHECK(state.scrub.has_value());
  const Shape shape = state.shapes[0];
  const bool repair = !state.scrub->check_only;
  const u64 bytes = shape.geometry.strip * shape.code().width();
  // A stripe needs as much again only once it has been read, and on hard disks most are waiting.
  const u64 memory = job.members.rotating() ? bytes + bytes / 8 : 2 * bytes;
  const Stripe end = shape.end_stripe();
  const ScanFilter ever_set = ScanFilter::set_after(Sequence());
  job.findings = state.scrub_findings;
  job.volume.pages().drop_clean();

  Stripe next = shape.stripe_of(state.scrub->cursor);
  ScrubRun run{DamageLog::Verification(job.volume.damage()), shape.start_of(next)};
  while (next < end && !job.interrupted()) {
    next = co_await job.skip_ahead(shape, next, end, ever_set);
    for (const Stripe last = std::min(end, next + kScrubbedPerLook);
         next < last && !job.interrupted(); ++next) {
      co_await job.launch(next, bytes, memory, scrub_one(job, next, repair));
      job.scrubbed = shape.start_of(job.done_before(next));
      if (job.time_to_save()) co_await job.save_progress(save_scrub(job, run, job.scrubbed));
    }
  }
  const Status status = co_await job.join();
  if (status) co_return co_await save_scrub(job, run, std::nullopt);
  if (job.current()) (void)co_await save_scrub(job, run, shape.start_of(job.done_before(next)));
  co_return status;
}

}  // namespace weft
