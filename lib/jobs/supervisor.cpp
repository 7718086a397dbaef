#include "lib/jobs/supervisor.h"

#include <algorithm>
#include <tuple>

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kTick = 1s;
// An idle checkpoint shortens the next recovery, and proves the last batch committed.
constexpr Duration kIdleSave = 3s;

}  // namespace

Task<> Supervisor::start(OtherDisks others) {
  co_await reconnector_.take_back_found(std::move(others));
  {
    const Permit permit = co_await reconciler_.lock();
    // It can only fail by suspending the array, which the Reconnector handles.
    (void)co_await reconciler_.reconcile();
  }
  tasks_.spawn(watch());
  tasks_.spawn(reconnector_.run());
  tasks_.spawn(jobs_.run());
  tasks_.spawn(jobs_.run_repairs());
  tasks_.spawn(jobs_.run_verifier());
  tasks_.spawn(member_watch_.run());
  tasks_.spawn(keep_index_loaded());
}

Task<> Supervisor::stop() {
  stopping_ = true;
  volume_.begin_closing();
  co_await tasks_.join();
  const Permit no_commands = co_await reconciler_.lock();
  reconnector_.close_unattached();
}

Task<Result<Permit>> Supervisor::begin_command() {
  Permit permit = co_await reconciler_.lock();
  if (stopping_) co_return fail(Errc::kShutdown, "the array is stopping");
  WEFT_CO_TRY(co_await volume_.wait_until_allowed(Access::kJobWrite));
  WEFT_CO_TRY(co_await reconciler_.reconcile());
  co_return permit;
}

Task<> Supervisor::watch() {
  const Membership& members = volume_.members();
  while (!stopping_) {
    const u64 changes = members.changes();
    {
      const Permit permit = co_await reconciler_.lock();
      (void)co_await reconciler_.reconcile();
      co_await save_if_idle();
    }
    monitor_.announce_news();
    monitor_.measure(jobs_.progress(), jobs_.work_bytes());
    const bool more = members.changes() != changes || members.has_unrecorded_failure();
    if (stopping_ || (more && members.mode() != Mode::kSuspended)) continue;
    const Instant tick = now() + kTick;
    const Instant due = reconciler_.schedule().next_rebuild().value_or(tick);
    co_await volume_.changed().wait_until(std::clamp(due, now() + 1ms, tick));
  }
}

Task<> Supervisor::keep_index_loaded() {
  const Membership& members = volume_.members();
  const auto occasion = [&] {
    return std::tuple(members.activations(), members.serving(), members.open_ids().size(),
                      volume_.settings().cache_size, volume_.state().format);
  };
  while (!stopping_) {
    const auto loaded_for = occasion();
    if (members.serving()) co_await volume_.load_index(stopping_);
    while (!stopping_ && occasion() == loaded_for) co_await volume_.changed().wait();
  }
}

Task<> Supervisor::save_if_idle() {
  if (volume_.members().mode() != Mode::kWritable) co_return;
  const std::optional<Instant> written = volume_.journal().last_unsaved();
  if (!written && !volume_.damage().unsaved()) co_return;
  if (now() < written.value_or(saved_at_) + kIdleSave) co_return;
  saved_at_ = now();
  (void)co_await volume_.save();
}

void Supervisor::annotate(Report& report) const {
  const Membership& members = volume_.members();
  report.job = jobs_.report();
  member_watch_.annotate(report);
  std::ranges::move(reconnector_.warnings(), std::back_inserter(report.warnings));
  const State& state = members.state();
  const std::set<MemberId> due_now = reconciler_.schedule().due_at(now());
  auto member = report.members.begin();
  for (const auto& [id, record] : state.members) {
    member->due = members.mode() == Mode::kWritable && due_now.contains(id) && !record.replaces &&
                  !record.offline && !member->leaving && !state.replacement_of(id);
    ++member;
  }
  if (const std::optional<Instant> due = reconciler_.schedule().next_rebuild())
    report.rebuild_in = std::max(*due - now(), Duration());
  // A job is not over until its members are closed and what follows from it has begun.
  const bool closing = std::ranges::any_of(
      members.open_ids(), [&](MemberId id) { return !members.state().members.contains(id); });
  if (members.mode() == Mode::kWritable &&
      ((jobs_.has_begun() && !report.job) || closing || members.has_unrecorded_failure() ||
       reconciler_.drained_member())) {
    report.rebuild_in = Duration();
  }
}

}  // namespace weft
