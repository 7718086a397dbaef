#include "lib/jobs/repairer.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/array/stripe/stripe_io.h"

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

// Giving entries to a lane that has none would make the next look like work too, and so on.
bool was_ever_set(const StripeIo& io, const Code& code, u32 lane) {
  for (u32 position = 0; position < code.positions(); ++position) {
    if (io.entry(position, lane, 0).sequence != Sequence() ||
        io.entry(position, lane, 1).sequence != Sequence())
      return true;
  }
  return false;
}

}  // namespace

void Repairer::try_soon() {
  soon_ = true;
  members_.changed.notify_all();
}

void Repairer::write_off_soon() {
  write_off_ = {members_.state.lost, members_.state.generation};
  for (const Range& range : members_.state.lost.ranges())
    members_.note_unrepaired(blocks_touching(range));
  try_soon();
}

bool Repairer::may_write_off(Blocks blocks) const {
  return write_off_ && write_off_->generation == members_.state.generation &&
         write_off_->ranges.overlaps(range_of(blocks));
}

bool Repairer::is_urgent() const { return soon_ || members_.damaged_pages > 0; }

// A scrub that only checks must not cause repairs.
bool Repairer::is_held() const {
  const State& state = members_.state;
  return (state.unrepaired.empty() && with_damaged_tables(state).empty()) ||
         members_.mode() != Mode::kWritable || !members_.serving() ||
         (state.scrub && state.scrub->check_only && !pending_restore(state) && !state.migrating());
}

std::optional<JobReport> Repairer::progress() const {
  if (!reported_ && (is_held() || !is_urgent())) return std::nullopt;
  return JobReport{.kind = JobKind::kRebuild,
                   .done_bytes = reported_ ? done_bytes_ : 0,
                   .total_bytes = members_.state.shapes[0].blocks * kBlockSize,
                   .paused = members_.state.paused};
}

Task<> Repairer::run() {
  Duration delay = kFirstDelay;
  std::optional<Instant> due;
  u64 listed = 0;  // After the last try.
  u64 activations = members_.activations();
  while (!stopping_) {
    if (std::exchange(activations, members_.activations()) != members_.activations()) soon_ = true;
    if (is_held() || members_.state.paused) {
      if (members_.state.unrepaired.empty()) {
        soon_ = false;
        write_off_.reset();
      }
      delay = kFirstDelay;
      due.reset();
      co_await members_.changed.wait();
      continue;
    }
    if (!due) due = now() + delay;
    if (members_.state.unrepaired.total() > listed) due = std::min(*due, now() + kFirstDelay);
    if (!is_urgent() && now() < *due) {
      co_await members_.changed.wait_until(*due);
      continue;
    }
    const Instant began = now();
    reported_ = is_urgent();
    delay = reported_ ? kFirstDelay : std::min(2 * delay, kLongestDelay);
    soon_ = false;
    const Status status = co_await attempt();
    if (!status && status.error().code == Errc::kGone) soon_ = soon_ || reported_;
    reported_ = false;
    listed = members_.state.unrepaired.total();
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
  const Instant overdue = now() + members_.block_retry_time();
  Instant survey = now();
  while (held_up() && survey < overdue) {
    co_await job_.nap(kFirstDelay);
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
  State& state = members_.state;
  RangeSet rest;
  if (next) {
    rest = ranges_;
    rest.remove({0, job_.done_before(Stripe(next->value)).value * kBlockSize});
  }
  const std::function<void(Sequence)> record = [&](Sequence) {
    if (!job_.current()) return;
    state.unrepaired = rest;
    for (const Range& range : members_.newly_unrepaired.ranges()) state.unrepaired.add(range);
    if (next) return;
    for (auto& [id, member] : state.members) {
      if (members_.damaged_pages == 0 && !deferred_ && !blocked_.contains(id))
        member.damaged_table = false;
    }
    if (std::optional<JobOutcome>& last = state.last_job)
      last->lost_blocks = std::min(last->lost_blocks, divide_up(state.lost.total(), kBlockSize));
  };
  co_return co_await volume_.save(record);
}

Task<Status> Repairer::run_pass(Pass pass) {
  WEFT_CO_TRY(job_.status());
  ranges_ = members_.state.unrepaired;
  members_.newly_unrepaired = {};
  members_.damaged_pages = 0;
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
  const u64 deferrals = members_.deferrals();
  const Stripe next =
      co_await job_.skip_ahead(shape, shape.stripe_of(blocks.first), shape.stripe_from(blocks.end),
                               ScanFilter::set_after(Sequence()));
  if (members_.changes() != changes) co_return blocks.first;
  const Blocks unused = blocks.within({blocks.first, shape.start_of(next)});
  if (members_.deferrals() != deferrals) {
    deferred_ = true;
  } else {
    members_.note_healed(range_of(unused));
  }
  co_return blocks.first + unused.count();
}

Task<Status> Repairer::repair_range(Blocks blocks, Pass pass) {
  const State& state = members_.state;
  for (u64 stripes = 0; !job_.interrupted(); ++stripes) {
    blocks = blocks.within(state.all_blocks());
    if (blocks.empty()) break;
    const u32 index = state.shape_of(blocks.first);
    const Shape shape = state.shapes[index];
    if (stripes % kRepairedPerLook == 0) {
      blocks.first = co_await skip_unused(shape, blocks.within(state.blocks_in(index)));
      continue;
    }
    const Blocks stripe = blocks.within(volume_.stripe_around(blocks.first));
    const u64 bytes = shape.geometry.strip * shape.code().width();
    // Stripes go by their first blocks here, since two shapes may share the range.
    co_await job_.launch(Stripe(stripe.first.value), 0, 2 * bytes, repair_stripe(stripe, pass));
    blocks.first = stripe.end;
    done_bytes_ = offset_of(blocks.first).value;
    if (job_.time_to_save()) (void)co_await save(blocks.first);  // A suspension interrupts.
  }
  co_return co_await job_.join();
}

Task<Result<u64>> Repairer::repair_stripe(Blocks blocks, Pass pass) {
  u64 bytes = 0;
  // A migration may have divided it since.
  while (!blocks.within(members_.state.all_blocks()).empty()) {
    Result<StripeLock> lock = co_await volume_.lock_stripe(blocks.first, ~u64{0}, Access::kJobRead);
    if (!lock) co_return lock.error();
    const Blocks all = lock->blocks;
    bool complete = false;
    {
      StripeIo io(volume_, *lock);
      const bool verify = pass.verify || members_.state.lost.overlaps(range_of(all));
      const u64 wanted = verify ? all.count() : 0;
      if (verify) co_await lock->memory.grow(wanted * kBlockSize);
      const Buffer data(wanted * kBlockSize);
      co_await io.load_entries();
      if (verify) co_await io.verify_all(false);
      for (u32 lane = 0; lane < lock->shape->geometry.lanes(); ++lane) {
        if (!members_.whole() || was_ever_set(io, lock->shape->code(), lane)) io.restore(lane);
      }
      for (u64 i = 0; i < wanted; ++i) io.want(all.first + i, data.block(i));
      WEFT_CO_TRY(co_await io.run());
      if (pass.survey) co_await io.give_up_pages(*pass.survey);
      WEFT_CO_TRY(co_await io.put());
      members_.note_contents(offset_of(all.first), data.bytes());
      if (!verify) io.list_losses();
      blocked_.insert(io.blocked().begin(), io.blocked().end());
      bytes += io.stored_blocks() * kBlockSize;
      complete = io.complete();
    }
    *lock = StripeLock();
    if (!complete && pass.write_off && may_write_off(all)) WEFT_CO_TRY(co_await write_off(all));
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
      StripeIo io(volume_, *lock);
      const Status status = co_await io.write_off();
      if (status || status.error().code != Errc::kBusy) co_return status;
    }
    co_await job_.nap(kReadRetryDelay);
    WEFT_CO_TRY(job_.status());
  }
}

}  // namespace weft
