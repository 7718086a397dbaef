// Reads under the old shape and writes under the new, one step at a time.
//
// A step fences its blocks against clients' writes, copies them into space that nothing uses, and
// then moves the cursor in a checkpoint. A step that is interrupted has changed nothing.
//
// The old places are gone after that, so a block that cannot be computed is lost for good. The step
// ends before it while a member is away, and while its read errors may still pass.
#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/array/stripe/write_stripe.h"
#include "lib/jobs/job.h"
#include "lib/jobs/migration_plan.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kStepTime = 500ms;  // About as long as a client's write can meet the fence.
// A chunk is moved whole, so its size follows what the members have lately managed in that time.
constexpr u64 kLeastChunk = 256 * kKiB;
constexpr u64 kLargestChunk = 64 * kMiB;
// On hard disks each chunk ends with the disks running dry, and each step with a trip to the
// labels. So both are long, but end early for a write that meets the fence.
constexpr Duration kHardDiskStepTime = 30s;
constexpr u64 kLargestHardDiskChunk = 32 * kGiB;
constexpr u64 kHardDiskChunkGrowth = 16;
constexpr u64 kMovedPerLook = 16;

// The members of a stripe that are out and might still supply something. One that the operator has
// removed, or that has failed and been rebuilt, is not waited for.
std::vector<MemberId> awaited_members(const Membership& members, const StripeLock& lock) {
  const State& state = members.state();
  const StripeMap map = map_stripe(members, *lock.shape, lock.stripe);
  std::vector<Cell> homes(map.size());
  lock.shape->layout().place(lock.stripe, {}, homes);
  std::vector<MemberId> awaited;
  for (size_t strip = 0; strip < map.size(); ++strip) {
    for (const MemberId id :
         {map[strip][kCurrent].id, lock.shape->current.members[homes[strip].slot.value]}) {
      const Presence presence = state.members.at(id).presence;
      if (presence == Presence::kIn || !state.shapes[1].uses(id) ||
          (presence == Presence::kFailed && id != map[strip][kCurrent].id)) {
        continue;
      }
      if (std::ranges::count(awaited, id) == 0) awaited.push_back(id);
    }
  }
  return awaited;
}

Task<Status> read_old(Job& job, Stripe stripe, Blocks wanted, const Buffer& data,
                      ArrayBlock origin) {
  const Result<StripeLock> lock = co_await job.volume.lock_stripe(0, stripe, Access::kJobRead);
  if (!lock) co_return lock.error();
  if (!job.current()) co_return job.status();
  wanted = wanted.within(lock->blocks);
  const StripeRead read{
      .blocks = wanted, .into = data.block(wanted.first - origin), .retries = &job.retries};
  const Result<ReadOutcome> outcome = co_await read_stripe(job.volume, *lock, read);
  if (!outcome) co_return outcome.error();
  job.findings.damaged_blocks += outcome->damaged_blocks;
  if (outcome->complete) co_return Status();
  u64 lost = 0;
  for (ArrayBlock block = wanted.first; block < wanted.end; ++block) {
    if (job.volume.damage().note_contents(offset_of(block),
                                          {data.block(block - origin), kBlockSize}))
      ++lost;
  }
  const State& state = job.members.state();
  if (const std::vector<MemberId> awaited = awaited_members(job.members, *lock);
      lost > 0 && !awaited.empty()) {
    co_return fail(Errc::kRefused,
                   "some data cannot be computed without {}, and moving it would lose it; bring "
                   "that back or replace it, or give the data up with 'weft write-off {}'",
                   name_members(state, awaited), state.name);
  }
  job.findings.lost_blocks += lost;
  co_return Status();
}

class MigrationStep {
 public:
  explicit MigrationStep(Job& job)
      : job_(job),
        from_(job.members.state().shapes[0]),
        to_(job.members.state().shapes[1]),
        migration_(job.members.state().migration) {}

  // Returns the cursor that it has earned.
  Task<Result<Migration>> run();

 private:
  [[nodiscard]] Blocks old_part(Blocks blocks) const {
    return blocks.within({ArrayBlock(0), ArrayBlock(from_.blocks)});
  }
  [[nodiscard]] Blocks next_chunk(u64 stripes, ArrayBlock limit) const;
  Task<Stripe> next_busy(Stripe first, Stripe end);
  [[nodiscard]] bool is_due() const;
  Task<> launch_stripes(Blocks blocks);
  Task<Result<ArrayBlock>> move_chunk(Blocks chunk);
  Task<Result<u64>> move_stripe(Stripe stripe);

  Job& job_;
  Shape from_;
  Shape to_;
  Migration migration_;
  bool long_steps_ = job_.members.rotating() && job_.volume.settings().job_rate == 0;
  Instant began_ = now();
};

Blocks MigrationStep::next_chunk(u64 stripes, ArrayBlock limit) const {
  const u64 most = stripes * to_.geometry.data_blocks();
  const ArrayBlock cursor = migration_.cursor;
  if (migration_.backward) return {cursor - std::min(most, cursor - limit), cursor};
  return {cursor, cursor + std::min(most, limit - cursor)};
}

// The first new stripe that may have data to take, or entries of an earlier shape to clear.
Task<Stripe> MigrationStep::next_busy(Stripe first, Stripe end) {
  const ScanFilter occupied = ScanFilter::occupied();
  end = co_await job_.skip_ahead(to_, first, end, occupied);
  const Blocks source = old_part({to_.start_of(first), to_.start_of(end)});
  if (source.empty()) co_return end;
  const Stripe last = from_.stripe_from(source.end);
  const Stripe busy =
      co_await job_.skip_ahead(from_, from_.stripe_of(source.first), last, occupied);
  co_return busy == last ? end : std::max(first, to_.stripe_of(from_.start_of(busy)));
}

Task<Result<u64>> MigrationStep::move_stripe(Stripe stripe) {
  const Blocks all = to_.blocks_of(stripe);
  const Blocks source = old_part(all);
  const WorkMemory::Share share = job_.volume.memory().charge(source.count() * kBlockSize);
  const Buffer data(source.count() * kBlockSize);
  Group reads;
  for (Stripe old = from_.stripe_of(source.first);
       !source.empty() && from_.start_of(old) < source.end; ++old) {
    reads.spawn(read_old(job_, old, source, data, all.first));
    co_await reads.join(kMovedPerLook);
  }
  co_await reads.join();
  if (!reads.status()) co_return reads.status().error();

  const Result<StripeLock> lock = co_await job_.volume.lock_stripe(1, stripe, Access::kJobWrite);
  if (!lock) co_return lock.error();
  if (!job_.current()) co_return u64{0};
  const Result<u64> stored = co_await fill_stripe(job_.volume, *lock, data.bytes());
  if (!stored) co_return stored.error();
  co_return *stored* kBlockSize;
}

bool MigrationStep::is_due() const {
  const Instant deadline = began_ + kStepTime;
  if (now() < deadline && !job_.must_wait_past(deadline)) return false;
  return !long_steps_ || job_.volume.is_fence_in_the_way() ||
         now() >= began_ + job_.step_time.value_or(kHardDiskStepTime) ||
         job_.volume.settings().job_rate != 0;
}

Task<> MigrationStep::launch_stripes(Blocks blocks) {
  const u64 bytes = to_.geometry.data_blocks() * kBlockSize;
  // Its data and its parity. Reading from an old shape that is degraded takes as much again.
  const u64 stripe_bytes = to_.geometry.strip * to_.code().width();
  const u64 memory = long_steps_ ? stripe_bytes + stripe_bytes / 4 : 2 * stripe_bytes;
  const Stripe end = to_.stripe_of(blocks.end);
  for (Stripe next = to_.stripe_of(blocks.first); next < end && !job_.interrupted();) {
    next = co_await next_busy(next, end);
    for (const Stripe last = std::min(end, next + kMovedPerLook);
         next < last && !job_.interrupted(); ++next) {
      co_await job_.launch(next, bytes, memory, move_stripe(next));
    }
  }
}

// Returns where the cursor may go. A long chunk is launched in pieces, and may end after any.
Task<Result<ArrayBlock>> MigrationStep::move_chunk(Blocks chunk) {
  const u64 stripe = to_.geometry.data_blocks();
  const u64 piece = round_up(job_.memory_limit() / 2 / kBlockSize, stripe);
  const bool backward = migration_.backward;
  do {
    Blocks some = chunk;
    if (long_steps_ && chunk.count() > piece) {
      const Stripe first = to_.stripe_of(chunk.first);
      const Stripe end = to_.stripe_of(chunk.end);
      const ArrayBlock busy = to_.start_of(co_await next_busy(first, end));
      if (!backward) some.end = std::min(chunk.end, busy + piece);
      if (backward && busy < chunk.end) some.first = chunk.end - piece;
    }
    co_await launch_stripes(some);
    chunk = backward ? Blocks{chunk.first, some.first} : Blocks{some.end, chunk.end};
  } while (!chunk.empty() && !job_.interrupted() && !is_due());
  WEFT_CO_TRY(co_await job_.join());
  co_return backward ? chunk.end : chunk.first;
}

Task<Result<Migration>> MigrationStep::run() {
  const ArrayBlock start = migration_.cursor;
  const ArrayBlock limit = reach(from_, to_, migration_);
  job_.hurry_from(began_ + kStepTime);  // Clients' writes may be waiting at the fence.
  while (migration_.cursor != limit) {
    u64 bytes = std::clamp(job_.chunk_bytes, kLeastChunk,
                           long_steps_ ? kLargestHardDiskChunk : kLargestChunk);
    if (const u64 rate = job_.volume.settings().job_rate) bytes = std::min(bytes, rate / 4);
    u64 stripes = std::max<u64>(bytes / kBlockSize / to_.geometry.data_blocks(), 1);
    for (;; stripes *= 2) {
      const Blocks wider = next_chunk(2 * stripes, limit);
      if (wider.count() == next_chunk(stripes, limit).count()) break;
      const Stripe busy = co_await next_busy(to_.stripe_of(wider.first), to_.stripe_of(wider.end));
      if (to_.start_of(busy) != wider.end) break;
    }
    const Blocks chunk = next_chunk(stripes, limit);
    job_.volume.set_fence({std::min(start, chunk.first), std::max(start, chunk.end)});
    Permit drained = co_await job_.volume.exclude_all();  // The writes under way have ended.
    drained.release();
    const Instant began = now();
    const u64 lost = job_.findings.lost_blocks;
    const Result<ArrayBlock> moved = co_await move_chunk(chunk);
    if (!moved) {
      job_.findings.lost_blocks = lost;
      job_.chunk_bytes = 0;
      job_.troubled = !is_interruption(moved.error());
      if (migration_.cursor == start || !job_.current()) co_return moved.error();
      break;  // The next step meets the same trouble.
    }
    job_.retries = {};
    job_.chunk_bytes = now() - began < kStepTime / 2 ? 2 * bytes : bytes / 2;
    // After trouble they grow slowly, or the step would never come close to it.
    if (long_steps_) job_.chunk_bytes = bytes * (job_.troubled ? 2 : kHardDiskChunkGrowth);
    if (job_.chunk_bytes >= kLargestHardDiskChunk) job_.troubled = false;
    migration_.cursor = *moved;
    if (is_due()) break;
  }
  co_return migration_;
}

}  // namespace

Task<Status> run_migration_step(Job& job, Transition finished) {
  co_await job.wait_turn();
  WEFT_CO_TRY(job.status());
  const u64 lost_before = job.findings.lost_blocks;
  const Instant began = now();
  MigrationStep step(job);
  const Result<Migration> reached = co_await step.run();
  Status status = reached ? Status() : reached.error();
  bool done = false;
  const Transition advance = [&](StateMachine& machine) {
    if (!job.current()) return;
    done = true;
    if (job.findings.lost_blocks != lost_before) job.volume.invalidate_cache();
    machine.advance_migration(reached->cursor);
    if (!is_finished(machine.state().shapes[1], *reached)) return;
    machine.finish_migration();
    if (!machine.state().migrating()) finished(machine);
  };
  if (status) status = co_await job.volume.reconfigure(advance);
  job.volume.set_fence({});
  // A member that flaps must not undo every step.
  if (!done && now() - began > kStepTime) job.step_time = (now() - began) / 4;
  if (done && job.step_time) job.step_time = std::min(2 * *job.step_time, kHardDiskStepTime);
  co_return status && !done ? job.status() : status;
}

}  // namespace weft
