#include "lib/jobs/member_commands.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/jobs/new_disks.h"

namespace weft {
namespace {

constexpr Duration kClearPatience = std::chrono::seconds(2);

// The end of a migration numbers the slots anew, so a command notes at once whom it means.
Result<Uuid> uuid_in_slot(const State& state, Slot slot) {
  const Result<MemberId> id = member_in_slot(state, slot);
  WEFT_TRY(id);
  return state.members.at(*id).uuid;
}

Result<MemberId> find_member(const State& state, const Result<Uuid>& member) {
  WEFT_TRY(member);
  if (const std::optional<MemberId> id = state.id_of(*member)) return *id;
  return fail(Errc::kNotFound, "that member has just left '{}'; 'weft status' lists the others",
              state.name);
}

Error still_needed(const Membership& members, MemberId id) {
  const State& state = members.state();
  if (has_open_losses(state)) {
    return fail(Errc::kRefused,
                "some data cannot be computed now, and without slot {} more could not be read; "
                "overwrite it, or give it up with 'weft write-off {}'",
                state.slot_of(id).value, state.name);
  }
  std::vector<MemberId> others = unreliable_members(state, members.silent_ids());
  std::ranges::sort(others);
  others.erase(std::unique(others.begin(), others.end()), others.end());
  std::erase_if(others,
                [&](MemberId other) { return other == id || !state.members.at(other).whole(); });
  const std::string cause =
      others.empty() ? "; let any rebuild finish"
                     : fmt::format(", as {} cannot be read in full; repair that with 'weft scrub'",
                                   name_members(state, others));
  return fail(Errc::kRefused,
              "without slot {} some data could not be read{}, or move it onto another member with "
              "'weft replace'",
              state.slot_of(id).value, cause);
}

Task<Status> mark_member_out(Volume& volume, MemberId id, Ejection why) {
  const State& state = volume.state();
  const MemberRecord& record = state.members.at(id);
  if (why == Ejection::kOffline && record.presence == Presence::kFailed) {
    co_return fail(
        Errc::kRefused,
        "slot {} has failed, and is out already; 'weft online' or 'weft replace' fills it",
        state.slot_of(id).value);
  }
  const Transition mark = [&](StateMachine& machine) {
    if (why == Ejection::kFailedByHand) {
      machine.mark_failed(id);
    } else if (!record.offline) {
      machine.mark_offline(id);
      volume.events().announce("member-offline", "it was taken out by hand", id);
    }
    volume.members().note_change();
  };
  co_return co_await volume.members().publish(mark);
}

Task<Status> take_out(Supervisor& supervisor, Slot slot, Ejection why) {
  const Result<Uuid> meant = uuid_in_slot(supervisor.volume().state(), slot);
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  Membership& members = supervisor.volume().members();
  {
    const Permit gate = co_await supervisor.volume().exclude_all();
    // It leaves with its table saved, and so has the least to catch up on.
    const Transition nothing = [](StateMachine&) {};
    WEFT_CO_TRY(co_await supervisor.volume().reconfigure_excluded(nothing));
    const Result<MemberId> id = find_member(members.state(), meant);
    if (!id) co_return id.error();
    if (members.state().members.at(*id).presence != Presence::kIn) {
      WEFT_CO_TRY(co_await mark_member_out(supervisor.volume(), *id, why));
    } else if (!can_do_without(members.state(), *id, members.silent_ids())) {
      co_return still_needed(members, *id);
    } else {
      WEFT_CO_TRY(co_await members.eject(*id, why));
    }
  }
  co_return co_await supervisor.reconciler().reconcile();
}

}  // namespace

Result<MemberId> member_in_slot(const State& state, Slot slot) {
  if (const std::optional<MemberId> id = state.id_in(slot)) return *id;
  return fail(Errc::kNotFound, "'{}' has no slot {}; 'weft status' lists its members", state.name,
              slot.value);
}

Task<Status> fail_member(Supervisor& supervisor, Slot slot) {
  return take_out(supervisor, slot, Ejection::kFailedByHand);
}

Task<Status> offline_member(Supervisor& supervisor, Slot slot) {
  return take_out(supervisor, slot, Ejection::kOffline);
}

Task<Status> clear_members(Supervisor& supervisor, std::optional<Slot> slot) {
  const State& state = supervisor.volume().state();
  const Result<Uuid> meant = slot ? uuid_in_slot(state, *slot) : Uuid();
  Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  if (slot) WEFT_CO_TRY(find_member(state, meant));
  Verifier& verifier = supervisor.jobs().verifier();
  const Transition clear = [&](StateMachine& machine) {
    for (const auto& [id, member] : state.members) {
      if (slot && member.uuid != *meant) continue;
      machine.clear_errors(id);
      machine.clear_failing(id);
      supervisor.member_watch().forget(id);
    }
    machine.allow_repairs();
  };
  WEFT_CO_TRY(co_await supervisor.reconciler().reconfigure(clear));
  permit->release();
  // A bad block stops counting only when it has been read back.
  verifier.try_soon();
  for (const Instant end = now() + kClearPatience; verifier.is_urgent() && now() < end;)
    co_await sleep_for(kClearPatience / 100);
  co_return Status();
}

Task<Status> fail_joining_member(Supervisor& supervisor, Slot slot) {
  const Result<Uuid> meant = uuid_in_slot(supervisor.volume().state(), slot);
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  Membership& members = supervisor.volume().members();
  {
    const Permit gate = co_await supervisor.volume().exclude_all();
    const Result<MemberId> old = find_member(members.state(), meant);
    if (!old) co_return old.error();
    const std::optional<MemberId> joining = members.state().replacement_of(*old);
    if (!joining || members.live(*joining) == nullptr) {
      co_return fail(Errc::kNotFound, "nothing is joining slot {} now; see 'weft status {}'",
                     slot.value, members.state().name);
    }
    if (!members.whole()) {
      co_return fail(
          Errc::kRefused,
          "'{0}' lacks more members than it tolerates; let this one join: 'weft wait {0}'",
          members.state().name);
    }
    WEFT_CO_TRY(co_await members.eject(*joining, Ejection::kFailedByHand));
  }
  co_return co_await supervisor.reconciler().reconcile();
}

Task<Status> online_member(Supervisor& supervisor, DiskPtr disk, bool force) {
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  Result<Candidate> candidate = co_await read_candidate(std::move(disk));
  if (!candidate) {
    co_return fail(candidate.error().code, "{}; use it as a new member with 'weft replace'",
                   candidate.error().message);
  }
  const std::optional<MemberId> id = supervisor.volume().state().id_of(candidate->label.member);
  if (id && supervisor.volume().members().live(*id) == nullptr)
    supervisor.member_watch().forget(*id);
  co_return co_await supervisor.reconnector().take_back(std::move(*candidate), force, true);
}

Task<Status> replace_member(Supervisor& supervisor, Slot slot, DiskPtr disk) {
  const Result<Uuid> meant = uuid_in_slot(supervisor.volume().state(), slot);
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  WEFT_CO_TRY(co_await check_not_in_use(supervisor.volume().members(), disk));
  const State& state = supervisor.volume().state();
  const Result<MemberId> old = find_member(state, meant);
  if (!old) co_return old.error();
  if (const std::optional<MemberId> other = state.replacement_of(*old)) {
    co_return fail(Errc::kBusy, "slot {} is being replaced by {} already; see 'weft wait {}'",
                   slot.value, state.members.at(*other).path, state.name);
  }
  u64 ring = 0;
  for (const Shape& shape : state.shapes) {
    if (shape.uses(*old)) ring = std::max(ring, shape.ring);
  }
  const Result<NewDisk> added =
      prepare_disk(supervisor.volume().members(), {}, std::move(disk), ring);
  if (!added) co_return added.error();
  const std::function<Status(StateMachine&)> link = [&](StateMachine& machine) -> Status {
    WEFT_TRY(find_member(state, meant));  // The end of a migration may have retired it.
    machine.add_replacement(added->member, *old);
    return {};
  };
  const std::vector<NewDisk> disks{*added};
  Status status = co_await add_disks(supervisor, disks, link);
  status.merge(co_await supervisor.reconciler().reconcile());
  co_return status;
}

Task<Status> rebuild_members(Supervisor& supervisor) {
  const Result<Permit> permit = co_await supervisor.begin_command();
  if (!permit) co_return permit.error();
  const State& state = supervisor.volume().state();
  for (const auto& [id, member] : state.members) {
    if (member.presence != Presence::kIn) supervisor.reconciler().schedule().rebuild_now(id);
  }
  WEFT_CO_TRY(co_await supervisor.reconciler().reconcile());
  const auto degraded = [&](const Shape& shape) { return !missing_slots(state, shape).empty(); };
  if (!pending_restore(state) && std::ranges::any_of(state.shapes, degraded)) {
    co_return fail(Errc::kRefused,
                   "'{}' has no spare space left; use 'weft replace' or 'weft migrate --regroup'",
                   state.name);
  }
  co_return Status();
}

}  // namespace weft
