#include "lib/jobs/job_runner.h"

#include <algorithm>

#include "lib/array/state/health.h"

namespace weft {
namespace {

constexpr Duration kStallTime = std::chrono::seconds(60);

}  // namespace

JobRunner::JobRunner(Volume& volume, Reconciler& reconciler, Monitor& monitor, const bool& stopping)
    : volume_(volume),
      members_(volume.members()),
      reconciler_(reconciler),
      monitor_(monitor),
      stopping_(stopping) {
  repairer_.on_written_off = [this] { try_again(); };
}

Task<> JobRunner::run() {
  while (!stopping_) {
    Permit turn = co_await turn_.acquire();
    if (stopping_) break;
    const std::optional<JobReport> job = pending_job(members_.state());
    // Targets that are out of date may lie on a member that has failed.
    if (!job || job->paused || members_.mode() != Mode::kWritable || !members_.serving() ||
        reconciler_.schedule().would_retarget(now())) {
      if (!job) begun_.clear();
      if (!job || job->paused) job_.retries = {};  // Nothing watches the fault meanwhile.
      turn.release();
      co_await volume_.changed().wait();
      continue;
    }
    if (is_stalled(job->kind) && now() < stall_->until) {
      turn.release();
      co_await volume_.changed().wait_until(stall_->until);
      continue;
    }
    const auto [begun, fresh] = begun_.try_emplace(job->kind, JobOutcome{.kind = job->kind});
    if (fresh) {
      subjects_[job->kind] = member_being_restored(members_.state());
      monitor_.announce_start(job->kind, subjects_[job->kind]);
    }
    job_.findings = begun->second;
    job_.begin();
    const Status status = co_await run_job(job->kind);
    if (begun_.contains(job->kind)) begun_[job->kind] = job_.findings;
    job_.restored.reset();
    job_.scrubbed.reset();
    if (status) {
      if (stall_ && stall_->kind == job->kind) stall_.reset();
    } else if (status.error().code == Errc::kAgain) {
      co_await sleep_for(kReadRetryDelay);
    } else if (!is_interruption(status.error())) {
      co_await stall(job->kind, status.error());
    }
    co_await yield();
  }
}

Task<Permit> JobRunner::hold() {
  members_.note_change();
  co_return co_await turn_.acquire();
}

Task<Status> JobRunner::run_job(JobKind kind) {
  const State& state = volume_.state();
  std::optional<JobOutcome> outcome;
  const Transition end = [&](StateMachine& machine) {
    // Some may have been repaired or overwritten since.
    job_.findings.lost_blocks =
        std::min(job_.findings.lost_blocks, divide_up(state.lost.total(), kBlockSize));
    outcome = job_.findings;
    machine.record_outcome(job_.findings);
    reconciler_.after_change(machine);
    repairer_.try_soon();
    verifier_.try_soon();
  };
  if (kind == JobKind::kScrub) {
    WEFT_CO_TRY(co_await run_scrub(job_));
    outcome = state.last_job.value_or(job_.findings);
  } else if (kind == JobKind::kMigrate) {
    WEFT_CO_TRY(co_await run_migration_step(job_, end));
    // An earlier step may have failed, and no longer does.
    if (!outcome && state.last_job && state.last_job->kind == kind)
      volume_.amend([](StateMachine& machine) { machine.forget_outcome(); });
  } else if (kind == JobKind::kUpgrade) {
    WEFT_CO_TRY(co_await run_upgrade_step(job_, end));
  } else if (const std::optional<MemberId> id = next_to_catch_up(state)) {
    WEFT_CO_TRY(co_await run_catch_up(job_, *id, end));
  } else {
    WEFT_CO_TRY(co_await run_restore(job_, end));
  }
  if (!outcome) co_return Status();
  begun_.erase(kind);
  if (kind == JobKind::kRebuild) begun_.erase(JobKind::kReplace);  // It ended with that.
  monitor_.announce_end(*outcome, subjects_[kind]);
  volume_.changed().notify_all();
  co_return Status();
}

// Trying again at once would only fail again. Other jobs are not held up.
Task<> JobRunner::stall(JobKind kind, Error why) {
  const bool news = !stall_ || stall_->kind != kind || stall_->why != why.message;
  stall_ = {kind, why.message, members_.changes(), now() + kStallTime};
  if (!job_.current()) stall_->until = now();
  JobOutcome outcome = job_.findings;
  outcome.failure = why.message;
  if (news) monitor_.announce_end(outcome, subjects_[kind]);
  const Transition record = [&](StateMachine& machine) { machine.record_outcome(outcome); };
  (void)co_await volume_.save(record);
}

bool JobRunner::is_stalled(JobKind kind) const {
  return stall_ && stall_->kind == kind && stall_->changes == members_.changes();
}

void JobRunner::try_again() {
  stall_.reset();
  repairer_.try_soon();
  verifier_.try_soon();
}

std::optional<JobReport> JobRunner::progress() const {
  if (!job_.current() || (!job_.restored && !job_.scrubbed)) return pending_job(members_.state());
  State ahead = members_.state();
  const std::optional<MemberId> id = next_to_catch_up(ahead);
  RestoreProgress& restored = id ? ahead.members.at(*id).caught_up : ahead.restored;
  restored = job_.restored.value_or(restored);
  if (ahead.scrub) ahead.scrub->cursor = job_.scrubbed.value_or(ahead.scrub->cursor);
  return pending_job(ahead);
}

std::optional<JobReport> JobRunner::report() const {
  std::optional<JobReport> job = volume_.read_only() ? std::nullopt : progress();
  if (job) {
    if (!job->paused) monitor_.add_pace(*job);
    if (is_stalled(job->kind)) job->paused = true;
    if (!job->paused) return job;
  }
  std::optional<JobReport> repair = repairer_.progress();
  if (!repair && verifier_.is_urgent())
    repair = {.total_bytes = members_.state().shapes[0].blocks * kBlockSize};
  return repair && (!job || !repair->paused) ? repair : job;
}

}  // namespace weft
