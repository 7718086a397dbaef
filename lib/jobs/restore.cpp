// Rebuild, replace and catch-up are one job: each leaves some locations out of sync, and this fills
// them.
//
// 1. A location's entries say which of its blocks are done, so the job may take stripes in any
//    order, clients' writes count as progress, and the saved cursor only saves looking again.
// 2. No stripe stops it. A block that cannot be computed gets an entry that says so, and its stripe
//    is noted as unrepaired; so is one that could not be given its entries yet.
// 3. Before it ends, it looks at the unrepaired stripes again, until each has its entries and the
//    sources that are about to go have had time to recover from read errors.
// 4. A catch-up is for one member, and ends by itself. It leaves the targets to the rebuild.
#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/array/stripe/repair_stripe.h"
#include "lib/jobs/balancer.h"
#include "lib/jobs/job.h"
#include "lib/jobs/tile_queue.h"

namespace weft {
namespace {

constexpr u64 kStripesPerLook = 64;  // Between attempts to skip ahead.
constexpr u64 kLeastRunsAtOnce = 3;

class Restore {
 public:
  // With `behind`, it catches that member up. Otherwise it fills the targets.
  Restore(Job& job, std::optional<MemberId> behind)
      : job_(job), state_(job.volume.state()), scope_{behind}, setbacks_(state_.setbacks) {
    if (behind) scope_.missed_from = state_.members.at(*behind).behind.value_or(Sequence());
  }

  Task<Status> run(Transition finished);

 private:
  // One level of one shape.
  struct RestorePass {
    const Shape& shape;
    RestoreProgress& progress;
    Balancer& balancer;
    u64 memory = 0;  // For a stripe.
    Stripe next{};   // The first that has not been looked at.
    std::optional<TileQueue> tiles{};
  };

  Task<Result<u64>> restore_one(RestorePass& pass, Stripe stripe,
                                std::unique_ptr<TileQueue::Claim> claim);
  Task<Status> save(RestoreProgress progress);
  [[nodiscard]] Stripe done_before(const RestorePass& pass) const;
  Task<> launch_next(RestorePass& pass);
  Task<> launch_run(RestorePass& pass);
  Task<> note_progress(RestorePass& pass);
  Task<Status> run_pass(const Shape& shape, Blocks blocks, RestoreProgress& progress,
                        Balancer& balancer);
  Task<Status> revisit();

  Job& job_;
  const State& state_;
  RestoreScope scope_;
  u64 setbacks_;
  bool revisiting_ = false;
  RangeSet again_;  // What wants another visit.
  RetryTimer retries_;
};

Task<Result<u64>> Restore::restore_one(RestorePass& pass, Stripe stripe,
                                       std::unique_ptr<TileQueue::Claim> claim) {
  const Result<StripeLock> lock =
      co_await job_.volume.lock_stripe(pass.progress.shape, stripe, Access::kJobRead);
  if (!lock) co_return lock.error();
  if (!job_.current()) co_return u64{0};
  StripeRestore restore{.scope = scope_, .last_look = revisiting_ ? &retries_ : nullptr};
  // The fewest bytes come from reading a little of every survivor.
  const bool chooses =
      job_.volume.settings().objective != Objective::kBytes || lock->shape->code().elements() == 1;
  restore.choose_avoided = [&](const StripeMap& map) {
    if (claim) claim->note_reading();
    if (!chooses) return Bits();
    return claim ? claim->avoided() : pass.balancer.choose(map);
  };
  const Result<RepairOutcome> outcome = co_await restore_stripe(job_.volume, *lock, restore);
  if (!outcome) co_return outcome.error();
  if (revisiting_) {
    if (outcome->postponed) again_.add(range_of(lock->blocks));
  } else {
    job_.findings.damaged_blocks += outcome->damaged_blocks;
    job_.findings.lost_blocks += outcome->lost_blocks;
  }
  job_.findings.repaired_blocks += outcome->repaired_blocks;
  co_return outcome->stored_blocks* kBlockSize;
}

// What was done stays done when another member comes or goes. If one with targets on it comes back,
// admit() sets the progress back to what that member had saved.
Task<Status> Restore::save(RestoreProgress progress) {
  const Transition record = [&](StateMachine& machine) {
    if (!job_.same_activation()) return;
    if (scope_.catching_up) {
      if (job_.current()) machine.save_catch_up_progress(*scope_.catching_up, progress);
    } else if (state_.setbacks == setbacks_) {
      machine.save_restore_progress(progress);
    }
  };
  co_return co_await job_.volume.save(record);
}

Stripe Restore::done_before(const RestorePass& pass) const {
  const Stripe launched = job_.done_before(pass.next);
  return pass.tiles ? pass.tiles->first_or(launched) : launched;
}

Task<> Restore::note_progress(RestorePass& pass) {
  if (revisiting_) co_return;
  pass.progress.cursor = std::max(pass.progress.cursor, done_before(pass));
  job_.restored = pass.progress;
  if (job_.time_to_save()) co_await job_.save_progress(save(pass.progress));
}

// Passes over the stripe, queues it or launches it.
Task<> Restore::launch_next(RestorePass& pass) {
  const StripeMap map = map_stripe(job_.members, pass.shape, pass.next);
  u32 missing = 0;
  u32 fillable = 0;
  for (const auto& [current, target] : map) {
    if (!current.live() || !current.in_sync()) ++missing;
    if (scope_.fills(current)) ++fillable;
    if (scope_.fills(target)) ++fillable;
  }
  if (fillable == 0 || std::max(missing, 1U) < pass.progress.level) co_return;
  if (pass.tiles) {
    pass.tiles->add(pass.next, map);
    co_return;
  }
  // Most of what a catch-up looks at has not changed, so it pays only for what it stores.
  const u64 bytes = scope_.catching_up ? 0 : fillable * pass.shape.geometry.strip;
  co_await job_.launch(pass.next, bytes, pass.memory, restore_one(pass, pass.next, nullptr));
  co_await note_progress(pass);
}

// The run is chosen as late as it can be, by what the members have left to do then.
Task<> Restore::launch_run(RestorePass& pass) {
  TileQueue& tiles = pass.tiles.value();
  co_await job_.make_room(tiles.longest_run(), pass.memory);
  co_await yield();  // The last run's reads reach the schedulers.
  co_await yield();
  if (job_.interrupted()) co_return;
  const TileQueue::Run run = tiles.take();
  const u64 bytes = run.targets.size() * pass.shape.geometry.strip;
  for (const Stripe stripe : run.stripes) {
    Task<Result<u64>> work =
        restore_one(pass, stripe, std::make_unique<TileQueue::Claim>(tiles, run));
    co_await job_.launch(stripe, bytes, pass.memory, std::move(work));
  }
  co_await note_progress(pass);
}

// From the cursor on.
Task<Status> Restore::run_pass(const Shape& shape, Blocks blocks, RestoreProgress& progress,
                               Balancer& balancer) {
  if (job_.interrupted()) co_return job_.status();
  const Stripe end = blocks.empty() ? Stripe(0) : shape.stripe_from(blocks.end);
  const ScanFilter filter = ScanFilter::set_after(scope_.missed_from);
  RestorePass pass{shape, progress, balancer};
  pass.memory = shape.geometry.data_blocks() * kBlockSize + shape.geometry.strip;
  pass.next = std::max(progress.cursor, shape.stripe_of(blocks.first));
  if (!revisiting_ && !scope_.catching_up && TileQueue::pays(job_.members, shape)) {
    pass.tiles.emplace(job_.members, shape, job_.memory_limit() / pass.memory / kLeastRunsAtOnce,
                       job_.volume.pages().capacity() / 4 * 3);
  }
  job_.put_first(progress.level >= shape.code().tolerance() &&
                 worst_loss(state_, shape) >= shape.code().tolerance());

  Stripe& next = pass.next;
  while (next < end && !job_.interrupted()) {
    const u64 deferrals = job_.volume.damage().deferrals();
    const ArrayBlock from = shape.start_of(next);
    next = co_await job_.skip_ahead(shape, next, end, filter);
    if (revisiting_ && job_.volume.damage().deferrals() != deferrals)
      again_.add(range_of({from, shape.start_of(next)}));
    for (const Stripe last = std::min(end, next + kStripesPerLook);
         next < last && !job_.interrupted(); ++next) {
      co_await launch_next(pass);
    }
    while (pass.tiles && pass.tiles->is_full(next) && !job_.interrupted())
      co_await launch_run(pass);
  }
  while (pass.tiles && !pass.tiles->empty() && !job_.interrupted()) co_await launch_run(pass);
  const Status status = co_await job_.join();
  job_.put_first(false);
  progress.cursor = std::max(progress.cursor, done_before(pass));
  co_return status;
}

Task<Status> Restore::revisit() {
  revisiting_ = true;
  again_ = state_.unrepaired;
  while (!again_.empty()) {
    const RangeSet ranges = std::exchange(again_, {});
    for (u32 index = 0; index < state_.shapes.size(); ++index) {
      const Shape shape = state_.shapes[index];
      Balancer balancer(shape);
      for (const Range& range : ranges.ranges()) {
        WEFT_CO_TRY(job_.status());
        RestoreProgress progress{.shape = index, .level = 1};
        const Blocks blocks = blocks_touching(range).within(state_.blocks_in(index));
        WEFT_CO_TRY(co_await run_pass(shape, blocks, progress, balancer));
      }
    }
    if (!again_.empty()) co_await job_.sleep(std::chrono::seconds(1));
  }
  co_return job_.status();
}

Task<Status> Restore::run(Transition finished) {
  const std::optional<MemberId>& behind = scope_.catching_up;
  RestoreProgress progress = behind ? state_.members.at(*behind).caught_up : state_.restored;
  for (u32 index = progress.shape; index < state_.shapes.size(); ++index) {
    const Shape shape = state_.shapes[index];  // The state's may change under it.
    if (index != progress.shape || progress.level == 0)
      progress = {index, behind ? 1 : std::max(worst_loss(state_, shape), 1U)};
    Balancer balancer(shape);
    for (;; progress = {index, progress.level - 1}) {
      const Status status = co_await run_pass(shape, state_.blocks_in(index), progress, balancer);
      if (!status) {
        (void)co_await save(progress);  // Else it is only repeated.
        co_return status;
      }
      if (progress.level == 1) break;
    }
  }
  // With the tables saved first, clients wait only for the labels.
  WEFT_CO_TRY(co_await save(progress));
  WEFT_CO_TRY(co_await revisit());
  bool done = false;
  const Transition finish = [&](StateMachine& machine) {
    const auto is_still_needed = [this](const auto& entry) {
      return is_draining(state_, entry.first) && why_not_drain(state_, entry.first).has_value();
    };
    done = job_.current() && (behind || std::ranges::none_of(state_.members, is_still_needed));
    if (!done) return;
    if (scope_.catching_up) {
      machine.finish_catch_up(*scope_.catching_up);
    } else {
      machine.finish_restore();
    }
    finished(machine);
  };
  WEFT_CO_TRY(co_await job_.volume.reconfigure(finish));
  co_return done ? Status() : job_.status();
}

}  // namespace

Task<Status> run_catch_up(Job& job, MemberId id, Transition finished) {
  Restore restore(job, id);
  co_return co_await restore.run(std::move(finished));
}

Task<Status> run_restore(Job& job, Transition finished) {
  Restore restore(job, std::nullopt);
  co_return co_await restore.run(std::move(finished));
}

}  // namespace weft
