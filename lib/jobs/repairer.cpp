#include "lib/jobs/repairer.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/array/stripe/repair_stripe.h"
#include "lib/array/stripe/write_stripe.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kFirstDelay = 1s;
constexpr Duration kLongestDelay = 1h;
constexpr int kRestParts = 20;  // Unasked, it takes one part in so many of the time.
// A longer range lies under an upper table page, which may only have been unreadable for a moment.
// There the entries say what to repair, and only what is listed as lost is read.
constexpr u64 kLongestVerified = 64 * kMiB;
constexpr u64 kRepairedPerLook = 16;

}  // namespace

void Repairer::try_soon() {
  soon_ = true;
  volume_.changed().notify_all();
}

void Repairer::write_off_soon() {
  write_off_ = {members_.state().lost, members_.state().generation};
  for (const Range& range : members_.state().lost.ranges())
    damage_.note_unrepaired(blocks_touching(range));
  try_soon();
}

bool Repairer::may_write_off(Blocks blocks) const {
  return write_off_ && write_off_->generation == members_.state().generation &&
         write_off_->ranges.overlaps(range_of(blocks));
}

bool Repairer::is_urgent() const { return soon_ || damage_.has_newly_damaged_pages(); }

// A scrub that only checks must not cause repairs.
bool Repairer::is_held() const {
  const State& state = members_.state();
  return (state.unrepaired.empty() && with_damaged_tables(state).empty()) ||
         members_.mode() != Mode::kWritable || !members_.serving() ||
         (state.scrub && state.scrub->check_only && !pending_restore(state) && !state.migrating() &&
          !state.upgraded);
}

std::optional<JobReport> Repairer::progress() const {
  if (!reported_ && (is_held() || !is_urgent())) return std::nullopt;
  return JobReport{.kind = JobKind::kRebuild,
                   .done_bytes = reported_ ? done_bytes_ : 0,
                   .total_bytes = members_.state().shapes[0].blocks * kBlockSize,
                   .paused = members_.state().paused};
}

Task<> Repairer::run() {
  Duration delay = kFirstDelay;
  std::optional<Instant> due;
  u64 listed = 0;  // After the last try.
  u64 activations = members_.activations();
  while (!stopping_) {
    if (activations != members_.activations()) soon_ = true;
    activations = members_.activations();
    if (is_held() || members_.state().paused) {
      if (members_.state().unrepaired.empty()) {
        soon_ = false;
        write_off_.reset();
      }
      delay = kFirstDelay;
      due.reset();
      co_await volume_.changed().wait();
      continue;
    }
    if (!due) due = now() + delay;
    if (members_.state().unrepaired.total() > listed) due = std::min(*due, now() + kFirstDelay);
    if (!is_urgent() && now() < *due) {
      co_await volume_.changed().wait_until(*due);
      continue;
    }
    const Instant began = now();
    reported_ = is_urgent();
    delay = reported_ ? kFirstDelay : std::min(2 * delay, kLongestDelay);
    soon_ = false;
    const Status status = co_await attempt();
    if (!status && is_interruption(status.error())) soon_ = soon_ || reported_;
    reported_ = false;
    listed = members_.state().unrepaired.total();
    due = now() + std::max(delay, std::min(kLongestDelay, kRestParts * (now() - began)));
    co_await yield();
  }
}

// A page is given up only after a whole pass in which no block needed it.
Task<Status> Repairer::attempt() {
  job_.begin();
  Pass pass{.write_off = write_off_.has_value()};
  WEFT_CO_TRY(co_await run_pass(pass));
  if (pass.write_off) {
    if (!soon_) write_off_.reset();  // Else it may have been asked for again.
    on_written_off();
  }
  const auto held_up = [this] { return !blocked_.empty() || deferred_; };
  const Instant overdue = now() + block_retry_time(volume_.settings());
  Instant survey = now();
  while (held_up() && survey < overdue) {
    co_await job_.sleep(kFirstDelay);
    survey = now();
    WEFT_CO_TRY(co_await run_pass(Pass()));
  }
  if (!held_up()) co_return Status();
  pass = {.survey = survey};
  co_return co_await run_pass(pass);
}

// What is repaired leaves the list only in a checkpoint, which holds the repairs too. `next` is the
// first block not yet looked at, unless the pass is over.
Task<Status> Repairer::save(std::optional<ArrayBlock> next) {
  RangeSet rest;
  if (next) {
    rest = ranges_;
    rest.remove({0, job_.done_before(Stripe(next->value)).value * kBlockSize});
  }
  const Transition record = [&](StateMachine& machine) {
    if (!job_.current()) return;
    for (const Range& range : damage_.newly_unrepaired().ranges()) rest.add(range);
    machine.save_repair_progress(rest);
    if (next) return;
    std::set<MemberId> repaired;
    for (const MemberId id : with_damaged_tables(machine.state())) {
      if (!damage_.has_newly_damaged_pages() && !deferred_ && !blocked_.contains(id))
        repaired.insert(id);
    }
    machine.finish_repairs(repaired);
  };
  co_return co_await volume_.save(record);
}

Task<Status> Repairer::run_pass(Pass pass) {
  WEFT_CO_TRY(job_.status());
  ranges_ = members_.state().unrepaired;
  damage_.begin_repair_pass();
  blocked_.clear();
  deferred_ = false;
  for (const Range& range : ranges_.ranges()) {
    pass.verify = range.length <= kLongestVerified;
    WEFT_CO_TRY(co_await repair_range(blocks_touching(range), pass));
  }
  WEFT_CO_TRY(co_await save(std::nullopt));
  co_return job_.status();
}

// What was never written reads as zeros, though it may have failed to while a table was unread.
Task<ArrayBlock> Repairer::skip_unused(const Shape& shape, Blocks blocks) {
  const u64 changes = members_.changes();
  const u64 deferrals = damage_.deferrals();
  const Stripe next =
      co_await job_.skip_ahead(shape, shape.stripe_of(blocks.first), shape.stripe_from(blocks.end),
                               ScanFilter::set_after(Sequence()));
  if (members_.changes() != changes) co_return blocks.first;
  const Blocks unused = blocks.within({blocks.first, shape.start_of(next)});
  if (damage_.deferrals() != deferrals) {
    deferred_ = true;
  } else {
    damage_.note_healed(range_of(unused));
  }
  co_return blocks.first + unused.count();
}

Task<Status> Repairer::repair_range(Blocks blocks, Pass pass) {
  const State& state = members_.state();
  for (u64 stripes = 0; !job_.interrupted(); ++stripes) {
    blocks = blocks.within(state.all_blocks());
    if (blocks.empty()) break;
    const u32 index = state.shape_of(blocks.first);
    if (stripes % kRepairedPerLook == 0) {
      const Shape shape = state.shapes[index];  // The state's may change meanwhile.
      blocks.first = co_await skip_unused(shape, blocks.within(state.blocks_in(index)));
      continue;
    }
    const Blocks stripe = blocks.within(volume_.stripe_around(blocks.first));
    const Geometry& geometry = state.shapes[index].geometry;
    const u64 bytes = geometry.strip * geometry.code->width();
    // Stripes go by their first blocks here, since two shapes may share the range.
    co_await job_.launch(Stripe(stripe.first.value), 0, 2 * bytes, repair_one(stripe, pass));
    blocks.first = stripe.end;
    done_bytes_ = offset_of(blocks.first).value;
    if (job_.time_to_save()) co_await job_.save_progress(save(blocks.first));
  }
  co_return co_await job_.join();
}

Task<Result<u64>> Repairer::repair_one(Blocks blocks, Pass pass) {
  u64 bytes = 0;
  // A migration may have divided it since.
  while (!blocks.within(members_.state().all_blocks()).empty()) {
    Result<StripeLock> lock = co_await volume_.lock_stripe(blocks.first, ~u64{0}, Access::kJobRead);
    if (!lock) co_return lock.error();
    const Blocks all = lock->blocks;
    const StripeRepair repair{
        .verify = pass.verify || members_.state().lost.overlaps(range_of(all)),
        .pages_unneeded_since = pass.survey};
    const Result<RepairOutcome> outcome = co_await repair_stripe(volume_, *lock, repair);
    if (!outcome) co_return outcome.error();
    blocked_.insert(outcome->blocked.begin(), outcome->blocked.end());
    bytes += outcome->stored_blocks * kBlockSize;
    *lock = StripeLock();
    if (!outcome->complete && pass.write_off && may_write_off(all))
      WEFT_CO_TRY(co_await write_off(all));
    blocks.first = all.end;
  }
  co_return bytes;
}

Task<Status> Repairer::write_off(Blocks blocks) {
  for (;;) {
    {
      const Result<StripeLock> lock =
          co_await volume_.lock_stripe(blocks.first, ~u64{0}, Access::kWrite);
      if (!lock) co_return lock.error();
      const Status status = co_await write_off_stripe(volume_, *lock);
      if (status || status.error().code != Errc::kAgain) co_return status;
    }
    co_await job_.sleep(kReadRetryDelay);
    WEFT_CO_TRY(job_.status());
  }
}

}  // namespace weft
