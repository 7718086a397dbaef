// Runs the jobs that the state calls for, one at a time, and the repairs beside them.
#pragma once

#include <map>

#include "lib/jobs/job.h"
#include "lib/jobs/reconciler.h"
#include "lib/jobs/repairer.h"
#include "lib/jobs/verifier.h"

namespace weft {

class JobRunner {
 public:
  JobRunner(Volume& volume, Reconciler& reconciler, Monitor& monitor, const bool& stopping);

  // All three until it is stopping.
  Task<> run();
  Task<> run_repairs() { return repairer_.run(); }
  Task<> run_verifier() { return verifier_.run(); }
  Verifier& verifier() { return verifier_; }
  // Interrupts the job under way, and lets none run until the permit ends.
  Task<Permit> hold();

  // What could not be computed is tried again now.
  void repair_soon() { repairer_.try_soon(); }
  // So is a job that has failed.
  void try_again();
  void write_off() { repairer_.write_off_soon(); }

  // The state's job, with the progress that the labels do not have yet.
  [[nodiscard]] std::optional<JobReport> progress() const;
  [[nodiscard]] u64 work_bytes() const { return job_.work_bytes; }
  // For people: that job, or a repair if nothing else is at work.
  [[nodiscard]] std::optional<JobReport> report() const;
  // Whether a job has been announced as started, and not as ended.
  [[nodiscard]] bool has_begun() const { return !begun_.empty(); }

 private:
  // A job that has failed. It is tried again later, or when the members change.
  struct Stall {
    JobKind kind = JobKind::kRebuild;
    std::string why;
    u64 changes = 0;
    Instant until{};
  };

  Task<Status> run_job(JobKind kind);
  Task<> stall(JobKind kind, Error why);
  [[nodiscard]] bool is_stalled(JobKind kind) const;

  Volume& volume_;
  Membership& members_;
  Reconciler& reconciler_;
  Monitor& monitor_;
  const bool& stopping_;
  Job job_{volume_, stopping_};
  Repairer repairer_{volume_, stopping_};
  Verifier verifier_{volume_, stopping_};
  Semaphore turn_;
  std::map<JobKind, JobOutcome> begun_;                  // With what each has found so far.
  std::map<JobKind, std::optional<MemberId>> subjects_;  // The member that each is for.
  std::optional<Stall> stall_;
};

}  // namespace weft
