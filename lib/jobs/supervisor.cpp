#include "lib/jobs/supervisor.h"

#include <algorithm>

#include "lib/array/members/admission.h"
#include "lib/array/state/health.h"
#include "lib/array/state/targets.h"
#include "lib/base/log.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kTick = 1s;
// An idle checkpoint shortens the next recovery, and proves the last batch committed.
constexpr Duration kIdleSave = 3s;
constexpr Duration kStallTime = 60s;

}  // namespace

Supervisor::Supervisor(Host& host, Array& array)
    : host_(host),
      array_(array),
      volume_(array.volume),
      members_(volume_.members),
      monitor_(volume_) {
  repairer_.on_written_off = [this] { try_again(); };
}

Task<> Supervisor::start(std::vector<Candidate> stale) {
  co_await take_back_found(std::move(stale));
  {
    const Permit permit = co_await lock();
    (void)co_await reconcile();  // It can only have suspended the array, which search() handles.
  }
  tasks_.spawn(watch());
  tasks_.spawn(search());
  tasks_.spawn(work());
  tasks_.spawn(repairer_.run());
}

Task<> Supervisor::stop() {
  stopping_ = true;
  volume_.begin_closing();
  co_await tasks_.join();
  const Permit no_commands = co_await lock();
  loose_.clear();
}

Task<> Supervisor::watch() {
  while (!stopping_) {
    const u64 changes = members_.changes();
    {
      const Permit permit = co_await lock();
      (void)co_await reconcile();
      co_await save_if_idle();
    }
    monitor_.announce_news(progress());
    const bool more = members_.changes() != changes || members_.has_unsettled_failure();
    if (stopping_ || (more && members_.mode() != Mode::kSuspended)) continue;
    const Instant tick = now() + kTick;
    co_await members_.changed.wait_until(
        std::clamp(next_rebuild().value_or(tick), now() + 1ms, tick));
  }
}

Task<Status> Supervisor::reconcile() {
  WEFT_CO_TRY(co_await members_.settle());
  note_absences();
  if (members_.mode() == Mode::kWritable && would_retarget(now())) {
    const std::function<void(Sequence)> nothing = [](Sequence) {};
    WEFT_CO_TRY(co_await reconfigure(nothing));
  }
  co_await close_departed();
  co_return Status();
}

Task<Status> Supervisor::reconfigure(std::function<void(Sequence)> change) {
  const std::function<void(Sequence)> both = [&](Sequence sequence) {
    change(sequence);
    after_change(sequence);
  };
  co_return co_await volume_.reconfigure(both);
}

void Supervisor::after_change(Sequence sequence) {
  State& state = members_.state;
  retire_unused(state);
  note_absences();
  const size_t ids = state.members.size();
  retarget(state, due_at(now()), sequence);
  if (state.members.size() < ids && state.last_job) monitor_.announce_end(*state.last_job);
}

void Supervisor::note_absences() {
  const auto& members = members_.state.members;
  const auto is_back = [&](MemberId id) {
    return !members.contains(id) || members.at(id).presence == Presence::kIn;
  };
  std::erase_if(absent_since_, [&](const auto& entry) { return is_back(entry.first); });
  std::erase_if(hurried_, is_back);
  for (const auto& [id, member] : members) {
    if (member.presence == Presence::kAbsent) absent_since_.try_emplace(id, now());
  }
}

std::set<MemberId> Supervisor::due_at(Instant time) const {
  const Settings& settings = volume_.settings();
  const State& state = members_.state;
  const std::set<MemberId> in_vain = away_with_their_domain(state);
  std::set<MemberId> due = hurried_;
  for (const auto& [id, member] : state.members) {
    if (member.presence == Presence::kIn || !settings.auto_rebuild || in_vain.contains(id))
      continue;
    const auto since = absent_since_.find(id);
    const Instant left = since == absent_since_.end() ? now() : since->second;
    if (member.presence == Presence::kFailed || time - left >= settings.rebuild_delay)
      due.insert(id);
  }
  return due;
}

bool Supervisor::would_retarget(Instant time) const {
  State trial = members_.state;
  return retarget(trial, due_at(time), Sequence());
}

std::optional<Instant> Supervisor::next_rebuild() const {
  if (members_.mode() != Mode::kWritable) return std::nullopt;
  std::set<Instant> times{now(), now() + volume_.settings().rebuild_delay};
  for (const auto& [id, since] : absent_since_)
    times.insert(std::max(now(), since + volume_.settings().rebuild_delay));
  const auto first =
      std::ranges::find_if(times, [this](Instant time) { return would_retarget(time); });
  return first == times.end() ? std::nullopt : std::optional(*first);
}

// A retired member's labels go too, or it could one day open as an array of its own.
Task<> Supervisor::close_departed() {
  const auto has_left = [this](MemberId id) {
    const auto held = members_.state.members.find(id);
    return held == members_.state.members.end() || held->second.presence != Presence::kIn;
  };
  if (std::ranges::none_of(members_.open_ids(), has_left)) co_return;
  std::vector<DiskPtr> retired;
  {
    const Permit gate = co_await volume_.exclude_all();
    if (const Status settled = co_await members_.settle(); !settled) co_return;
    for (const MemberId id : std::vector(members_.open_ids())) {
      if (!has_left(id)) continue;
      const bool works = members_.live(id) != nullptr;
      DiskPtr disk = members_.detach(id);
      if (works) retired.push_back(std::move(disk));
    }
  }
  for (const DiskPtr& disk : retired)
    (void)co_await erase_labels(*disk);  // It is not ours any more.
}

Task<> Supervisor::save_if_idle() {
  if (members_.mode() != Mode::kWritable) co_return;
  const std::optional<Instant> written = volume_.journal.last_unsaved();
  const bool due =
      written ? now() >= *written + kIdleSave : members_.unsaved && now() >= saved_at_ + kIdleSave;
  if (!due) co_return;
  saved_at_ = now();
  (void)co_await volume_.save();
}

Mode Supervisor::wanted_mode() const {
  return volume_.read_only ? Mode::kReadOnly : Mode::kWritable;
}

Task<> Supervisor::search() {
  Instant ended = now();
  Duration rest{};  // Reopening holds up reads, so it may take only a small part of the time.
  while (!stopping_) {
    // Without space an array cannot be written, but it can be read at once.
    const bool full =
        members_.mode() == Mode::kSuspended && members_.suspension().code == Errc::kNoSpace;
    const u64 asked = volume_.retries_asked;
    const Instant next =
        ended + std::max(rest, asked > volume_.retries_answered ? Duration() : kTick);
    if (!full && now() < next) {
      co_await members_.changed.wait_until(next);
      continue;
    }
    const Instant began = now();
    if (members_.mode() != wanted_mode()) {
      monitor_.announce_suspension();
      co_await reopen(full ? Mode::kReadOnly : wanted_mode());
    } else if (!absent_since_.empty() && !volume_.read_only) {
      co_await look_for_absent();
    }
    ended = now();
    rest =
        members_.mode() == wanted_mode() ? Duration() : std::min(10 * (ended - began), 10 * kTick);
    if (!full && std::exchange(volume_.retries_answered, asked) != asked)
      members_.changed.notify_all();
  }
}

Task<> Supervisor::look_for_absent() {
  std::vector<Candidate> candidates;
  for (DiskPtr& disk : co_await find_members()) {
    Result<Candidate> candidate = co_await read_candidate(std::move(disk));
    if (candidate) candidates.push_back(std::move(*candidate));
  }
  co_await take_back_found(std::move(candidates));
}

Task<std::vector<DiskPtr>> Supervisor::find_members() {
  std::vector<std::string> held;
  std::vector<std::string> last_seen;
  held.reserve(loose_.size());
  for (const DiskPtr& disk : loose_) held.push_back(disk->path());
  for (const MemberId id : members_.open_ids())
    held.push_back(members_.member(id)->channel.disk()->path());
  for (const auto& [id, member] : members_.state.members) {
    if (member.presence != Presence::kFailed && std::ranges::count(held, member.path) == 0)
      last_seen.push_back(member.path);
  }
  if (last_seen.empty()) co_return std::vector<DiskPtr>();
  co_return co_await host_.find_members(held, last_seen);
}

Task<> Supervisor::reopen(Mode mode) {
  std::vector<Candidate> stale;
  {
    const Permit permit = co_await lock();
    for (DiskPtr& disk : co_await array_.release()) loose_.push_back(std::move(disk));
  }
  std::vector<DiskPtr> disks = co_await find_members();
  disks.insert(disks.end(), loose_.begin(), loose_.end());
  loose_.clear();
  {
    const Permit permit = co_await lock();
    Result<std::vector<Candidate>> opened =
        co_await array_.open(disks, members_.state.name, mode, false);
    if (!opened) {
      const bool full = opened.error().code == Errc::kNoSpace && mode == Mode::kWritable;
      members_.suspend({full ? Errc::kNoSpace : Errc::kIo, opened.error().message});
      // A disk that has gone must be opened anew, so only those that still answer are kept.
      for (DiskPtr& disk : disks) {
        const Result<FoundLabel> found = co_await read_label(*disk);
        if (found && found->label.array == members_.array) loose_.push_back(std::move(disk));
      }
      co_return;
    }
    stale = std::move(*opened);
  }
  co_await take_back_found(std::move(stale));
}

Task<> Supervisor::take_back_found(std::vector<Candidate> candidates) {
  for (Candidate& candidate : candidates) {
    const Permit permit = co_await lock();
    const std::optional<MemberId> id = members_.state.id_of(candidate.label.member);
    if (!id || members_.state.members.at(*id).presence != Presence::kAbsent) continue;
    if (members_.mode() != Mode::kWritable || stopping_) break;
    const std::string path = candidate.disk->path();
    const Status status = co_await take_back(std::move(candidate), false);
    if (status) {
      refused_.erase(path);
    } else if (status.error().code != Errc::kGone && refused_.insert(path).second) {
      log(Level::kWarning, "{}", status.error().message);
    }
  }
}

Task<Status> Supervisor::take_back(Candidate candidate, bool force) {
  WEFT_CO_TRY(co_await reconcile());
  State& state = members_.state;
  const std::string path = candidate.disk->path();
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  if (!id || candidate.label.array != members_.array) {
    co_return fail(Errc::kRefused, "{} is not a member of '{}'; give it a slot with 'weft replace'",
                   path, state.name);
  }
  if (state.members.at(*id).presence == Presence::kIn || members_.member(*id) != nullptr) {
    co_return fail(Errc::kRefused, "slot {} is in use already, as {}", state.slot_of(*id).value,
                   state.members.at(*id).path);
  }
  if (!fits(state, candidate, members_.journal_blocks)) {
    co_return fail(Errc::kRefused,
                   "{} has become too small for '{}'; restore its size, or replace it", path,
                   state.name);
  }
  const bool apart = diverged(state, candidate);
  if (apart && !force) {
    co_return fail(Errc::kRefused,
                   "{} was used apart from the rest of '{}'; discard what was written to it with "
                   "'weft online --force'",
                   path, state.name);
  }

  const std::function<void(Sequence)> admit_it = [&](Sequence sequence) {
    const auto held = state.members.find(*id);
    if (held == state.members.end() || held->second.uuid != candidate.label.member) return;
    admit(state, candidate, sequence, apart);
    members_.attach(*id, candidate.disk, candidate.label).table.seal(sequence);
    for (const Range& range : candidate.state.unrepaired.ranges())
      members_.newly_unrepaired.add(range);
    members_.announce("member-returned",
                      held->second.behind ? "it is catching up" : "it has missed nothing", id);
    after_change(sequence);
    repairer_.try_soon();
  };
  const Permit gate = co_await volume_.exclude_all();
  volume_.journal.resume_after(candidate.label.applied);
  co_return co_await volume_.reconfigure_excluded(admit_it);
}

Task<> Supervisor::work() {
  while (!stopping_) {
    const std::optional<JobReport> job = pending_job(members_.state);
    // Targets that are out of date may lie on a member that has failed.
    if (!job || job->paused || members_.mode() != Mode::kWritable || !members_.serving() ||
        would_retarget(now())) {
      if (!job) begun_.clear();
      co_await members_.changed.wait();
      continue;
    }
    if (is_stalled(job->kind) && now() < stall_->until) {
      co_await members_.changed.wait_until(stall_->until);
      continue;
    }
    const auto [begun, fresh] = begun_.try_emplace(job->kind, JobOutcome{.kind = job->kind});
    if (fresh) monitor_.announce_start(job->kind);
    job_.findings = begun->second;
    job_.begin();
    const Status status = co_await run_job(job->kind);
    if (begun_.contains(job->kind)) begun_[job->kind] = job_.findings;
    job_.restored.reset();
    job_.scrubbed.reset();
    if (status) {
      if (stall_ && stall_->kind == job->kind) stall_.reset();
    } else if (status.error().code == Errc::kBusy) {
      co_await sleep_for(kReadRetryDelay);
    } else if (status.error().code != Errc::kGone) {
      co_await stall(job->kind, status.error());
    }
    co_await yield();
  }
}

Task<Status> Supervisor::run_job(JobKind kind) {
  State& state = members_.state;
  std::optional<JobOutcome> outcome;
  const std::function<void(Sequence)> end = [&](Sequence sequence) {
    // Some may have been repaired or overwritten since.
    job_.findings.lost_blocks =
        std::min(job_.findings.lost_blocks, divide_up(state.lost.total(), kBlockSize));
    outcome = state.last_job = job_.findings;
    after_change(sequence);
    repairer_.try_soon();
  };
  if (kind == JobKind::kScrub) {
    WEFT_CO_TRY(co_await run_scrub(job_));
    outcome = state.last_job.value_or(job_.findings);
  } else if (kind == JobKind::kMigrate) {
    WEFT_CO_TRY(co_await run_migration_step(job_, end));
    if (!outcome && state.last_job && state.last_job->kind == kind) state.last_job.reset();
  } else if (const std::optional<MemberId> id = next_to_catch_up(state)) {
    WEFT_CO_TRY(co_await run_catch_up(job_, *id, end));
  } else {
    WEFT_CO_TRY(co_await run_restore(job_, end));
  }
  if (!outcome) co_return Status();
  begun_.erase(kind);
  if (kind == JobKind::kRebuild) begun_.erase(JobKind::kReplace);  // It ended with that.
  monitor_.announce_end(*outcome);
  members_.changed.notify_all();
  co_return Status();
}

// Trying again at once would only fail again. Other jobs are not held up.
Task<> Supervisor::stall(JobKind kind, Error why) {
  const bool news = !stall_ || stall_->kind != kind || stall_->why != why.message;
  stall_ = {kind, why.message, members_.changes(), now() + kStallTime};
  if (!job_.current()) stall_->until = now();
  JobOutcome outcome = job_.findings;
  outcome.failure = why.message;
  if (news) monitor_.announce_end(outcome);
  const std::function<void(Sequence)> record = [&](Sequence) { members_.state.last_job = outcome; };
  (void)co_await volume_.save(record);
}

bool Supervisor::is_stalled(JobKind kind) const {
  return stall_ && stall_->kind == kind && stall_->changes == members_.changes();
}

void Supervisor::try_again() {
  stall_.reset();
  repairer_.try_soon();
}

std::optional<JobReport> Supervisor::progress() const {
  if (!job_.current() || (!job_.restored && !job_.scrubbed)) return pending_job(members_.state);
  State ahead = members_.state;
  const std::optional<MemberId> id = next_to_catch_up(ahead);
  RestoreProgress& restored = id ? ahead.members.at(*id).caught_up : ahead.restored;
  restored = job_.restored.value_or(restored);
  if (ahead.scrub) ahead.scrub->cursor = job_.scrubbed.value_or(ahead.scrub->cursor);
  return pending_job(ahead);
}

void Supervisor::annotate(Report& report) const {
  report.job = volume_.read_only ? std::nullopt : progress();
  if (report.job) report.job->bytes_per_second = report.job->paused ? 0 : monitor_.job_rate();
  if (report.job && is_stalled(report.job->kind)) report.job->paused = true;
  if (!report.job || report.job->paused) {
    if (const std::optional<JobReport> repair = repairer_.progress()) {
      if (!report.job || !repair->paused) report.job = repair;
    }
  }
  if (const std::optional<Instant> due = next_rebuild())
    report.rebuild_in = std::max(*due - now(), Duration());
  // A job is not over until its members are closed and what follows from it has begun.
  const bool closing = std::ranges::any_of(
      members_.open_ids(), [this](MemberId id) { return !members_.state.members.contains(id); });
  if (members_.mode() == Mode::kWritable &&
      ((!begun_.empty() && !report.job) || closing || members_.has_unsettled_failure())) {
    report.rebuild_in = Duration();
  }
}

}  // namespace weft
