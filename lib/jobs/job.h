// What the jobs share: when to stop, what to skip, and how fast to go.
//
// A job works from the state in the labels, and is run again whenever the roster or a shape has
// changed. It returns kGone when it was interrupted; any other error is a failure.
#pragma once

#include <functional>
#include <optional>
#include <set>

#include "lib/array/volume.h"

namespace weft {

class Job {
 public:
  Job(Volume& volume, const bool& stopping)
      : volume(volume), members(volume.members), stopping_(stopping) {}

  // Call before each run.
  void begin();
  // Whether the roster and the shapes are as they were at begin().
  [[nodiscard]] bool current() const { return members.changes() == changes_; }
  // Once true it stays so until begin(), since work may have been left out meanwhile.
  [[nodiscard]] bool interrupted() const;
  [[nodiscard]] Status status() const;

  // The first stripe in [from, end) that may be of interest, or `end`; `from` if interrupted.
  // It lets other tasks run first, since a scan may find nothing else to wait for.
  Task<Stripe> skip_ahead(const Shape& shape, Stripe from, Stripe end, Interest interest);
  // Waits until job-rate and the clients allow more work.
  Task<> wait_turn();
  [[nodiscard]] bool must_wait_past(Instant time) const { return paid_until_ > time; }
  // Runs `work` on one stripe beside the others, when its turn comes. It takes about `memory`, and
  // counts as `bytes` against job-rate until it returns what it really did.
  Task<> launch(Stripe stripe, u64 bytes, u64 memory, Task<Result<u64>> work);
  Task<Status> join();
  // The first stripe launched since begin() that has not succeeded, or `next`.
  [[nodiscard]] Stripe done_before(Stripe next) const {
    return unfinished_.empty() ? next : *unfinished_.begin();
  }
  // True once every few seconds.
  bool time_to_save();

  Volume& volume;
  Membership& members;
  JobOutcome findings;
  std::optional<RestoreProgress> restored;  // Ahead of the labels, for reports.
  std::optional<ArrayBlock> scrubbed;

 private:
  Task<> run(Stripe stripe, u64 bytes, u64 memory, Task<Result<u64>> work);
  [[nodiscard]] Duration price(u64 bytes) const;
  double sample_clients();

  const bool& stopping_;
  u64 changes_ = 0;
  mutable bool halted_ = false;
  Status failure_;
  Group running_;
  Signal finished_;
  std::set<Stripe> unfinished_;
  u64 memory_ = 0;
  Instant saved_at_{};
  u64 rate_ = 0;
  Instant paid_until_{};

  // While clients are busy, work comes in short bursts with rests between them.
  bool giving_way_ = false;
  double client_share_ = 0;
  u64 burst_memory_ = 0;
  Instant burst_began_{};
  std::optional<Instant> rest_until_;
  Instant sampled_at_{};
  Duration client_time_{};
};

// Gives every site what it lacks, then makes each shape's target its current assignment.
// `settled` is called in that checkpoint.
Task<Status> run_restore(Job& job, std::function<void(Stamp)> settled);
Task<Status> run_scrub(Job& job);
// Moves the cursor one step. At the end, `finished` is called in the checkpoint.
Task<Status> run_migration_step(Job& job, std::function<void(Stamp)> finished);

// Settles what an operation on a stripe could not compute: writes it off if no member that could
// help is missing.
Task<Status> write_off(Job& job, u32 shape, Stripe stripe, Bits lanes);

}  // namespace weft
