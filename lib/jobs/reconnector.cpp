#include "lib/jobs/reconnector.h"

#include <algorithm>

#include "lib/array/members/admission.h"
#include "lib/array/members/copies.h"
#include "lib/array/state/health.h"

namespace weft {
namespace {

constexpr Duration kSearchEvery = std::chrono::seconds(1);
// A disk that is still there turns up again within this.
constexpr Duration kRefusalLife = std::chrono::seconds(10);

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
    const size_t held = unattached_.size();
    if (members_.mode() != wanted_mode()) {
      monitor_.announce_suspension();
      co_await reactivate(full ? Mode::kReadOnly : wanted_mode());
    } else if (reconciler_.schedule().anyone_absent() && !volume_.read_only()) {
      co_await look_for_absent();
    }
    ended = now();
    // While members are still turning up, the next try may well succeed.
    const bool hopeful = members_.mode() == wanted_mode() || unattached_.size() > held;
    rest = hopeful ? Duration() : std::min(10 * (ended - began), 10 * kSearchEvery);
    if (!full && request) volume_.answer_retry(*request);
  }
}

Task<> Reconnector::look_for_absent() {
  OtherDisks found;
  for (DiskPtr& disk : co_await find_members()) {
    Result<Candidate> candidate = co_await read_candidate(std::move(disk));
    if (candidate) found.stale.push_back(std::move(*candidate));
  }
  co_await take_back_found(std::move(found));
}

Task<std::vector<DiskPtr>> Reconnector::find_members() {
  std::vector<std::string> held;
  std::vector<std::string> last_seen;
  held.reserve(unattached_.size());
  for (const DiskPtr& disk : unattached_) held.push_back(disk->path());
  for (const MemberId id : members_.open_ids())
    held.push_back(members_.member(id)->channel.disk()->path());
  bool wanted = false;
  for (const auto& [id, member] : members_.state().members) {
    if (member.presence == Presence::kFailed || members_.member(id) != nullptr) continue;
    // One that is offline is left alone, unless the array cannot go on without it.
    if (member.offline && members_.mode() == wanted_mode()) {
      held.push_back(member.path);
      continue;
    }
    wanted = true;
    if (!member.path.empty() && std::ranges::count(held, member.path) == 0)
      last_seen.push_back(member.path);
  }
  if (!wanted) co_return std::vector<DiskPtr>();
  co_return co_await host_.find_members(held, last_seen);
}

Task<> Reconnector::reactivate(Mode mode) {
  OtherDisks others;
  {
    const Permit permit = co_await reconciler_.lock();
    for (DiskPtr& disk : co_await array_.release()) unattached_.push_back(std::move(disk));
  }
  std::vector<DiskPtr> disks = co_await find_members();
  disks.insert(disks.end(), unattached_.begin(), unattached_.end());
  unattached_.clear();
  {
    const Permit permit = co_await reconciler_.lock();
    const Report report = describe(members_.state(), members_.array_uuid());
    const ArrayChoice choice{report.name, report.uuid, LastUse::of(report)};
    Result<OtherDisks> opened = co_await array_.activate(disks, choice, mode, false);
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
    others = std::move(*opened);
  }
  co_await take_back_found(std::move(others));
}

bool Reconnector::is_copy_of_open_member(const Candidate& candidate) const {
  const std::optional<MemberId> id = members_.state().id_of(candidate.label.member);
  const Member* member = id ? members_.live(*id) : nullptr;
  return member != nullptr && match_hardware(member->channel.disk()->identity().hardware_id,
                                             candidate.disk->identity().hardware_id) != Match::kYes;
}

Status Reconnector::check_own_disk(const Candidate& candidate, MemberId id) const {
  const State& state = members_.state();
  const std::string& path = candidate.disk->path();
  const char* doubt = why_maybe_a_copy(state, candidate, saw_copies_);
  // Then take_back() refuses it for the better reason.
  if (doubt == nullptr || diverged(state, candidate)) return {};
  return fail(Errc::kRefused,
              "{0} has the label of slot {1}, but {2}; to use it: weft online {3} {0}", path,
              state.slot_of(id).value, doubt, state.name);
}

void Reconnector::note_refusal(const std::string& path, const Uuid& member,
                               const std::string& why) {
  std::erase_if(refused_,
                [](const auto& entry) { return now() > entry.second.when + kRefusalLife; });
  Refusal& refusal = refused_[path];
  if (refusal.why != why) volume_.events().announce("disk-ignored", why);
  refusal = {member, why, now()};
}

std::vector<std::string> Reconnector::warnings() const {
  const State& state = members_.state();
  std::vector<std::string> sentences;
  for (const auto& [path, refusal] : refused_) {
    const std::optional<MemberId> id = state.id_of(refusal.member);
    if (id && state.members.at(*id).presence != Presence::kIn &&
        now() <= refusal.when + kRefusalLife)
      sentences.push_back(refusal.why);
  }
  return sentences;
}

Task<> Reconnector::take_back_found(OtherDisks found) {
  const auto is_copy = [this](const Candidate& candidate) {
    return is_copy_of_open_member(candidate);
  };
  if (found.saw_copies || std::ranges::any_of(found.stale, is_copy)) saw_copies_ = true;
  for (Candidate& candidate : found.stale) {
    const Uuid member = candidate.label.member;
    const std::string path = candidate.disk->path();
    const Status status = co_await try_to_take_back(std::move(candidate));
    if (status) {
      refused_.erase(path);
    } else if (status.error().code != Errc::kSuspended) {
      note_refusal(path, member, status.error().message);
    }
  }
}

bool Reconnector::is_awaited(const Candidate& candidate) const {
  const std::optional<MemberId> id = members_.state().id_of(candidate.label.member);
  if (!id || members_.mode() != Mode::kWritable || stopping_) return false;
  const MemberRecord& member = members_.state().members.at(*id);
  return member.presence == Presence::kAbsent && !member.offline;
}

// A disk that reads, and hangs on writes, would stop the array each time that it came back. So it
// must take a write first, while nothing waits for that.
Task<Status> Reconnector::try_to_take_back(Candidate candidate) {
  Permit permit = co_await reconciler_.lock();
  if (!is_awaited(candidate)) co_return Status();
  WEFT_CO_TRY(check_own_disk(candidate, *members_.state().id_of(candidate.label.member)));
  WEFT_CO_TRY(co_await reconciler_.reconcile());
  WEFT_CO_TRY(check_return(candidate, false));
  permit.release();
  Status status = co_await candidate.disk->write(kProbeOffset, {zero_block(), kBlockSize});
  if (status) status = co_await candidate.disk->flush();
  if (!status && status.error().code == Errc::kGone) {
    co_return fail(Errc::kGone, "{}, so it is not taken back yet; check the disk and its cable",
                   status.error().message);
  }
  permit = co_await reconciler_.lock();
  if (!is_awaited(candidate)) co_return Status();
  co_return co_await take_back(std::move(candidate), false, false);
}

Result<MemberId> Reconnector::check_return(const Candidate& candidate, bool force) const {
  const State& state = members_.state();
  const std::string path = candidate.disk->path();
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  if (!id || candidate.label.array != members_.array_uuid()) {
    return fail(Errc::kRefused, "{} is not a member of '{}'; give it a slot with 'weft replace'",
                path, state.name);
  }
  if (state.members.at(*id).presence == Presence::kIn || members_.member(*id) != nullptr) {
    return fail(Errc::kRefused, "slot {} is in use already, as {}", state.slot_of(*id).value,
                state.members.at(*id).path);
  }
  if (fit_of(state, candidate, members_.journal_blocks()) != Fit::kWritable) {
    if (candidate.disk->size() >= state.members.at(*id).size) {
      return fail(
          Errc::kRefused,
          "{0} was last used before '{1}' grew; fill it anew: weft replace {1} {2} {0} --force",
          path, state.name, state.slot_of(*id).value);
    }
    return fail(Errc::kRefused, "{} has become too small for '{}'; restore its size, or replace it",
                path, state.name);
  }
  if (!force && diverged(state, candidate)) {
    return fail(Errc::kRefused,
                "{0} was used apart from the rest of '{1}'; to discard what was written to it: "
                "weft online {1} {0} --force",
                path, state.name);
  }
  return *id;
}

Task<Status> Reconnector::take_back(Candidate candidate, bool force, bool by_hand) {
  WEFT_CO_TRY(co_await reconciler_.reconcile());
  const State& state = members_.state();
  const Result<MemberId> checked = check_return(candidate, force);
  if (!checked) co_return checked.error();
  const std::optional<MemberId> id = *checked;
  const bool apart = diverged(state, candidate);

  const Transition admit = [&](StateMachine& machine) {
    if (state.id_of(candidate.label.member) != id) return;  // It has been retired meanwhile.
    machine.admit(*id, *candidate.disk, apart ? Trust() : trust_in(state, candidate), state.tail);
    if (by_hand) machine.clear_failing(*id);
    Member& member = members_.attach(*id, candidate.disk, candidate.label);
    member.seal(state.tail);
    if (member.areas().converting()) machine.resume_upgrade();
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
