// Keeps an open array going: records failures, takes members back, reopens after a suspension,
// points the shapes at the right targets and runs the jobs that follow from them.
#pragma once

#include <map>
#include <set>

#include "lib/array/device/array.h"
#include "lib/jobs/job.h"
#include "lib/jobs/monitor.h"
#include "lib/jobs/repairer.h"

namespace weft {

class Supervisor {
 public:
  Supervisor(Host& host, Array& array);

  // `stale` are members that were found out of date.
  Task<> start(std::vector<Candidate> stale);
  Task<> stop();

  // One at a time changes the member list. The next three need it.
  Semaphore::Acquire lock() { return commands_.acquire(); }
  // Applies `change`, and then sets the targets that follow from it, in one checkpoint.
  Task<Status> reconfigure(std::function<void(Sequence)> change);
  // Brings the targets up to date, and closes the members that have left.
  Task<Status> reconcile();
  Task<Status> take_back(Candidate candidate, bool force);

  // What reconfigure() does after the change, for a caller with its own checkpoint.
  void after_change(Sequence sequence);
  // These members are rebuilt whatever the settings say.
  void rebuild_now(MemberId id) { hurried_.insert(id); }
  // What was stalled or could not be computed is tried again now.
  void try_again();
  void write_off() { repairer_.write_off_soon(); }
  // Adds what the labels do not know.
  void annotate(Report& report) const;
  [[nodiscard]] bool stopping() const { return stopping_; }

 private:
  Task<> watch();
  Task<> search();
  Task<> work();

  [[nodiscard]] std::set<MemberId> due_at(Instant time) const;
  [[nodiscard]] bool would_retarget(Instant time) const;
  [[nodiscard]] std::optional<Instant> next_rebuild() const;
  void note_absences();
  Task<> close_departed();
  Task<> save_if_idle();

  [[nodiscard]] Mode wanted_mode() const;
  Task<std::vector<DiskPtr>> find_members();
  Task<> look_for_absent();
  Task<> reopen(Mode mode);
  Task<> take_back_found(std::vector<Candidate> candidates);

  Task<Status> run_job(JobKind kind);
  Task<> stall(JobKind kind, Error why);
  [[nodiscard]] bool is_stalled(JobKind kind) const;
  [[nodiscard]] std::optional<JobReport> progress() const;

  Host& host_;
  Array& array_;
  Volume& volume_;
  Membership& members_;
  bool stopping_ = false;
  Job job_{volume_, stopping_};
  Repairer repairer_{volume_, stopping_};
  Group tasks_;
  Semaphore commands_;
  std::vector<DiskPtr> loose_;  // Still open, while the array is suspended.
  std::map<MemberId, Instant> absent_since_;
  std::set<MemberId> hurried_;
  std::set<std::string> refused_;        // Disks that turned up and were not taken back.
  std::map<JobKind, JobOutcome> begun_;  // With what each has found so far.
  // A job that has failed. It is tried again later, or when the members change.
  struct Stall {
    JobKind kind = JobKind::kRebuild;
    std::string why;
    u64 changes = 0;
    Instant until{};
  };
  std::optional<Stall> stall_;
  Instant saved_at_{};
  Monitor monitor_;
};

}  // namespace weft
