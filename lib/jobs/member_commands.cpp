#include "lib/jobs/member_commands.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/jobs/new_disks.h"

namespace weft {
namespace {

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

// A member that adds nothing to the loss may always go.
bool can_do_without(const State& state, MemberId id) {
  std::vector<MemberId> unreliable = with_damaged_tables(state);
  const bool whole_before = survives(state, unreliable);
  unreliable.push_back(id);
  return survives(state, std::span(&id, 1)) &&
         (survives(state, unreliable) || (!whole_before && state.is_spared(id)));
}

}  // namespace

Result<MemberId> member_in_slot(const State& state, Slot slot) {
  if (const std::optional<MemberId> id = state.id_in(slot)) return *id;
  return fail(Errc::kNotFound, "'{}' has no slot {}; 'weft status' lists its members", state.name,
              slot.value);
}

Task<Status> fail_member(Supervisor& supervisor, Slot slot) {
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
      const Transition mark = [&](StateMachine& machine) {
        machine.mark_failed(*id);
        members.note_change();
      };
      WEFT_CO_TRY(co_await members.publish(mark));
    } else if (!can_do_without(members.state(), *id)) {
      co_return fail(Errc::kRefused,
                     "without slot {} some data could not be read; let any rebuild finish, or "
                     "move it onto another member with 'weft replace'",
                     slot.value);
    } else {
      WEFT_CO_TRY(co_await members.eject(*id));
    }
  }
  co_return co_await supervisor.reconciler().reconcile();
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
    WEFT_CO_TRY(co_await members.eject(*joining));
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
  co_return co_await supervisor.reconnector().take_back(std::move(*candidate), force);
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
  const Shape& next = state.shapes.back();
  const u64 ring = std::max(state.shapes[0].ring, next.uses(*old) ? next.ring : 0);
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
