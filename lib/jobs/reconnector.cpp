#include "lib/jobs/reconnector.h"

#include <algorithm>

#include "lib/array/members/admission.h"
#include "lib/base/log.h"

namespace weft {
namespace {

constexpr Duration kSearchEvery = std::chrono::seconds(1);

}  // namespace

Mode Reconnector::wanted_mode() const {
  return volume_.read_only() ? Mode::kReadOnly : Mode::kWritable;
}

Task<> Reconnector::run() {
  Instant ended = now();
  Duration rest{};  // Activating holds up reads, so it may take only a small part of the time.
  while (!stopping_) {
    // Without space an array cannot be written, but it can be read at once.
    const bool full =
        members_.mode() == Mode::kSuspended && members_.suspension().code == Errc::kNoSpace;
    const std::optional<u64> request = volume_.retry_request();
    const Instant next = ended + std::max(rest, request ? Duration() : kSearchEvery);
    if (!full && now() < next) {
      co_await volume_.changed().wait_until(next);
      continue;
    }
    const Instant began = now();
    if (members_.mode() != wanted_mode()) {
      monitor_.announce_suspension();
      co_await reactivate(full ? Mode::kReadOnly : wanted_mode());
    } else if (reconciler_.schedule().anyone_absent() && !volume_.read_only()) {
      co_await look_for_absent();
    }
    ended = now();
    rest = members_.mode() == wanted_mode() ? Duration()
                                            : std::min(10 * (ended - began), 10 * kSearchEvery);
    if (!full && request) volume_.answer_retry(*request);
  }
}

Task<> Reconnector::look_for_absent() {
  std::vector<Candidate> candidates;
  for (DiskPtr& disk : co_await find_members()) {
    Result<Candidate> candidate = co_await read_candidate(std::move(disk));
    if (candidate) candidates.push_back(std::move(*candidate));
  }
  co_await take_back_found(std::move(candidates));
}

Task<std::vector<DiskPtr>> Reconnector::find_members() {
  std::vector<std::string> held;
  std::vector<std::string> last_seen;
  held.reserve(unattached_.size());
  for (const DiskPtr& disk : unattached_) held.push_back(disk->path());
  for (const MemberId id : members_.open_ids())
    held.push_back(members_.member(id)->channel.disk()->path());
  for (const auto& [id, member] : members_.state().members) {
    if (member.presence != Presence::kFailed && std::ranges::count(held, member.path) == 0)
      last_seen.push_back(member.path);
  }
  if (last_seen.empty()) co_return std::vector<DiskPtr>();
  co_return co_await host_.find_members(held, last_seen);
}

Task<> Reconnector::reactivate(Mode mode) {
  std::vector<Candidate> stale;
  {
    const Permit permit = co_await reconciler_.lock();
    for (DiskPtr& disk : co_await array_.release()) unattached_.push_back(std::move(disk));
  }
  std::vector<DiskPtr> disks = co_await find_members();
  disks.insert(disks.end(), unattached_.begin(), unattached_.end());
  unattached_.clear();
  {
    const Permit permit = co_await reconciler_.lock();
    Result<std::vector<Candidate>> opened =
        co_await array_.activate(disks, members_.state().name, mode, false);
    if (!opened) {
      const bool full = opened.error().code == Errc::kNoSpace && mode == Mode::kWritable;
      members_.suspend({full ? Errc::kNoSpace : Errc::kIo, opened.error().message});
      // A disk that has gone must be opened anew, so only those that still answer are kept.
      for (DiskPtr& disk : disks) {
        const Result<FoundLabel> found = co_await read_label(*disk);
        if (found && found->label.array == members_.array_uuid())
          unattached_.push_back(std::move(disk));
      }
      co_return;
    }
    stale = std::move(*opened);
  }
  co_await take_back_found(std::move(stale));
}

Task<> Reconnector::take_back_found(std::vector<Candidate> candidates) {
  for (Candidate& candidate : candidates) {
    const Permit permit = co_await reconciler_.lock();
    const std::optional<MemberId> id = members_.state().id_of(candidate.label.member);
    if (!id || members_.state().members.at(*id).presence != Presence::kAbsent) continue;
    if (members_.mode() != Mode::kWritable || stopping_) break;
    const std::string path = candidate.disk->path();
    const Status status = co_await take_back(std::move(candidate), false);
    if (status) {
      refused_.erase(path);
    } else if (status.error().code != Errc::kSuspended && !refused_.contains(path)) {
      refused_.insert(path);
      log(Level::kWarning, "{}", status.error().message);
    }
  }
}

Task<Status> Reconnector::take_back(Candidate candidate, bool force) {
  WEFT_CO_TRY(co_await reconciler_.reconcile());
  const State& state = members_.state();
  const std::string path = candidate.disk->path();
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  if (!id || candidate.label.array != members_.array_uuid()) {
    co_return fail(Errc::kRefused, "{} is not a member of '{}'; give it a slot with 'weft replace'",
                   path, state.name);
  }
  if (state.members.at(*id).presence == Presence::kIn || members_.member(*id) != nullptr) {
    co_return fail(Errc::kRefused, "slot {} is in use already, as {}", state.slot_of(*id).value,
                   state.members.at(*id).path);
  }
  if (!fits(state, candidate, members_.journal_blocks())) {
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

  const Transition admit = [&](StateMachine& machine) {
    if (state.id_of(candidate.label.member) != id) return;  // It has been retired meanwhile.
    machine.admit(*id, *candidate.disk, apart ? Trust() : trust_in(state, candidate), state.tail);
    Member& member = members_.attach(*id, candidate.disk, candidate.label);
    member.table.seal(state.tail);
    volume_.damage().note_admitted(candidate.state.unrepaired);
    const bool behind = state.members.at(*id).behind.has_value();
    volume_.events().announce("member-returned",
                              behind ? "it is catching up" : "it has missed nothing", id);
    reconciler_.after_change(machine);
    jobs_.repair_soon();
  };
  const Permit gate = co_await volume_.exclude_all();
  volume_.journal().resume_after(candidate.label.applied);
  co_return co_await volume_.reconfigure_excluded(admit);
}

}  // namespace weft
