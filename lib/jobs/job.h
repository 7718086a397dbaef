// What the jobs share: when to stop, what to skip, and how fast to go.
//
// A job works from the state in the labels, and is run again whenever a member or a shape
// has changed. An error is a failure, unless is_interruption() says otherwise, or it is kAgain.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>

#include "lib/array/stripe/retry_timer.h"
#include "lib/array/volume/volume.h"

namespace weft {

// Whether a job ended only because the array was suspended, changed or stopped.
inline bool is_interruption(const Error& error) {
  return error.code == Errc::kInterrupted || error.code == Errc::kSuspended;
}

class Job {
 public:
  // One that is `by_block` finds each stripe by its blocks, and so goes on when a member or
  // a shape changes.
  Job(Volume& volume, const bool& stopping, bool by_block = false)
      : volume(volume), members(volume.members()), stopping_(stopping), by_block_(by_block) {}

  // Call before each run.
  void begin();
  // With no redundancy left, the job comes before the clients.
  void put_first(bool first);
  // Whether the members and the shapes are as they were at begin().
  [[nodiscard]] bool current() const {
    return by_block_ ? same_activation() : members.changes() == changes_;
  }
  [[nodiscard]] bool same_activation() const { return members.activations() == activations_; }
  // Once true it stays so until begin(), since work may have been left out meanwhile.
  [[nodiscard]] bool interrupted() const;
  [[nodiscard]] Status status() const;

  // The first stripe in [from, end) that may pass the filter, or `end`; `from` if interrupted.
  // It lets other tasks run first, since a scan may find nothing else to wait for.
  Task<Stripe> skip_ahead(const Shape& shape, Stripe from, Stripe end, ScanFilter filter);
  // Waits until job-rate and the clients allow more work.
  Task<> wait_turn();
  // From `time` until begin(), work is not held back. What it owes is paid afterwards.
  void hurry_from(Instant time) { hurry_from_ = time; }
  // Ends early if interrupted.
  Task<> sleep(Duration duration) const;
  [[nodiscard]] bool must_wait_past(Instant time) const { return paid_until_ > time; }
  // For all its stripes together.
  [[nodiscard]] u64 memory_limit() const;
  // Waits until so many stripes, each of that `memory`, can be launched together.
  Task<> make_room(u64 stripes, u64 memory);
  // Runs `work` on one stripe beside the others, when its turn comes. It takes about `memory`, and
  // counts as `bytes` against job-rate until it returns what it really did.
  Task<> launch(Stripe stripe, u64 bytes, u64 memory, Task<Result<u64>> work);
  Task<Status> join();
  // The first stripe launched since begin() that has not succeeded, or `next`.
  [[nodiscard]] Stripe done_before(Stripe next) const {
    return unfinished_.empty() ? next : *unfinished_.begin();
  }
  // True now and then, and sooner at first: a member that flaps sets it back that far.
  [[nodiscard]] bool time_to_save() const { return now() >= save_at_; }
  // Awaits `save`. Slow ones are spaced out, so that most of the time is left for the work.
  Task<> save_progress(Task<Status> save);

  Volume& volume;
  Membership& members;
  JobOutcome findings;
  std::optional<RestoreProgress> restored;  // Ahead of the labels, for reports.
  std::optional<ArrayBlock> scrubbed;
  // For a migration, from step to step.
  RetryTimer retries;
  u64 chunk_bytes = 0;
  bool troubled = false;
  std::optional<Duration> step_time;  // Shortened, after a step was interrupted and lost.
  // For an upgrade: where each member had blocks that it could not copy, and since when.
  std::map<MemberId, std::pair<RangeSet, Instant>> uncopied;
  u64 work_bytes = 0;  // All that has ever counted against job-rate.

 private:
  Task<> run(Stripe stripe, u64 bytes, u64 memory, Task<Result<u64>> work);
  [[nodiscard]] Duration price(u64 bytes) const;
  double sample_clients();

  const bool& stopping_;
  bool by_block_;
  u64 changes_ = 0;
  u64 activations_ = 0;
  Instant hurry_from_ = Instant::max();
  mutable bool halted_ = false;
  Status failure_;
  Group running_;
  Signal finished_;
  std::set<Stripe> unfinished_;
  u64 memory_ = 0;
  Instant began_{};
  Instant worked_at_{};  // When a stripe last ended.
  Instant save_at_{};
  Duration save_every_{};
  u64 rate_ = 0;
  Instant paid_until_{};

  // While clients are busy, work comes in short bursts with rests between them. On hard disks the
  // members' TimeShare does that instead.
  bool first_ = false;
  bool giving_way_ = false;
  double client_share_ = 0;
  u64 burst_memory_ = 0;
  Instant burst_began_{};
  std::optional<Instant> rest_until_;
  Instant sampled_at_{};
  Duration client_time_{};
};

// In these, `finished` is applied in the checkpoint that ends the job, after its own transition.

// Gives one member that is behind what it lacks, and makes it whole.
Task<Status> run_catch_up(Job& job, MemberId id, Transition finished);
// Fills the targets, then makes each shape's target its current assignment.
Task<Status> run_restore(Job& job, Transition finished);
// Moves the cursor one step.
Task<Status> run_migration_step(Job& job, Transition finished);
// Takes the conversion of the members one step further.
Task<Status> run_upgrade_step(Job& job, Transition finished);
Task<Status> run_scrub(Job& job);

}  // namespace weft
