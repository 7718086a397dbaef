#include "lib/array/members/membership.h"

#include <algorithm>

#include "lib/array/state/health.h"

namespace weft {
namespace {

constexpr Duration kLongestLateWrite = std::chrono::hours(4);  // As long as the Verifier looks.

Task<> probe_member(Member& member) {
  co_await member.channel.write(kProbeOffset, ConstBytes(zero_block(), kBlockSize));
  co_await member.channel.flush();
}

}  // namespace

Membership::Membership(StateMachine& machine, const Settings& settings, PageCache& pages,
                       DamageLog& damage, const Events& events, Signal& changed)
    : machine_(machine),
      settings_(settings),
      pages_(pages),
      damage_(damage),
      events_(events),
      changed_(changed),
      members_(kMaxMemberIds) {}

void Membership::activate(Assembly& assembly, std::optional<u64> activation) {
  WEFT_CHECK(open_ids_.empty());
  array_uuid_ = assembly.array;
  mode_ = activation ? Mode::kWritable : Mode::kReadOnly;
  machine_.activate(assembly.state());
  machine_.raise_generation();
  Sequence applied = state().tail;
  for (const auto& [id, candidate] : assembly.current)
    applied = std::max(applied, candidate.label.applied);
  if (activation) machine_.allow_writes(*activation, applied);
  for (const MemberId id : assembly.missing) machine_.mark_absent(id);
  for (auto& [id, candidate] : assembly.current) {
    machine_.note_found(id, *candidate.disk);
    journal_blocks_ = candidate.label.areas.journal_blocks;
    attach(id, std::move(candidate.disk), std::move(candidate.label));
  }
  unrecorded_failure_ = false;
  ejected_.clear();
  in_doubt_.clear();
  ++activations_;
  note_change();
}

Member& Membership::attach(MemberId id, DiskPtr disk, Label label) {
  WEFT_CHECK(member(id) == nullptr);
  const auto on_failure = [this] {
    unrecorded_failure_ = true;
    changed_.notify_all();
  };
  const auto on_page = [this, id](const PageDamage& damage) { damage_.note_page(id, damage); };
  members_[id.value] =
      std::make_unique<Member>(std::move(disk), std::move(label), pages_, on_failure, on_page);
  open_ids_.insert(std::ranges::lower_bound(open_ids_, id), id);
  Member& attached = *member(id);
  attached.frozen_until = damage_.faults(id).late_writes_until;
  attached.channel.schedule(time_share_);
  attached.channel.retry_time = [this, id](bool needed) { return retry_time_for(id, needed); };
  if (mode_ == Mode::kWritable) attached.table.allow_repairs();
  return attached;
}

// What only this member can supply is waited for as long as a member that does not answer.
Duration Membership::retry_time_for(MemberId id, bool needed) const {
  std::vector<MemberId> suspect = with_damaged_tables(state());
  suspect.push_back(id);
  for (const MemberId other : open_ids_) {
    if (live(other) == nullptr || live(other)->channel.is_retrying()) suspect.push_back(other);
  }
  if (needed || !survives(state(), suspect)) return settings_.member_timeout;
  return block_retry_time(settings_);
}

void Membership::note_unanswered(MemberId id) {
  const Member& leaving = *member(id);
  const Areas& areas = leaving.areas();
  if (!timed_out(leaving) || leaving.channel.unanswered_writes().empty()) return;
  damage_.faults(id).late_writes_until = now() + kLongestLateWrite;
  for (const SegmentNumber segment : leaving.placement.interrupted())
    damage_.note_unanswered(id, areas.start_of(segment), areas.end_of(segment));
  if (areas.converting()) damage_.note_unanswered(id, {}, MemberBlock(areas.data_blocks));
  if (areas.segmented()) return;
  const MemberOffset data = areas.data_start();
  for (const auto& [offset, length] : leaving.channel.unanswered_writes()) {
    if (offset + length <= data) continue;
    damage_.note_unanswered(id, MemberBlock((std::max(offset, data) - data) / kBlockSize),
                            MemberBlock((offset + length - data) / kBlockSize));
  }
}

void Membership::note_damaged_segment(const Member& damaged, SegmentNumber segment) {
  const Areas& areas = damaged.areas();
  for (const Shape& shape : state().shapes) {
    for (const Blocks& blocks : shape.blocks_at(areas.start_of(segment), areas.end_of(segment)))
      damage_.note_unrepaired(blocks);
  }
  damage_.note_bad(id_of(damaged), areas.start_of(segment), areas.end_of(segment));
}

DiskPtr Membership::detach(MemberId id) {
  DiskPtr disk = member(id)->channel.disk();
  note_unanswered(id);
  members_[id.value].reset();
  std::erase(open_ids_, id);
  ejected_.erase(id);
  return disk;
}

std::vector<DiskPtr> Membership::release() {
  std::vector<DiskPtr> disks;
  while (!open_ids_.empty()) {
    const std::optional<Error> failure = member(open_ids_[0])->channel.failure();
    DiskPtr disk = detach(open_ids_[0]);
    if (!failure || failure->code == Errc::kNoSpace) disks.push_back(std::move(disk));
  }
  mode_ = Mode::kSuspended;
  serving_ = false;
  ++changes_;
  return disks;
}

MemberId Membership::id_of(const Member& open) const {
  return *std::ranges::find(open_ids_, &open, [this](MemberId id) { return member(id); });
}

Member* Membership::live(MemberId id) const {
  Member* found = member(id);
  return found != nullptr && !found->failed() ? found : nullptr;
}

std::vector<Member*> Membership::live_members() const {
  std::vector<Member*> members;
  for (const MemberId id : open_ids_) {
    if (Member* found = live(id)) members.push_back(found);
  }
  return members;
}

std::vector<MemberId> Membership::silent_ids() const {
  std::vector<MemberId> ids;
  for (const MemberId id : open_ids_) {
    const auto record = state().members.find(id);
    if (record == state().members.end() || record->second.presence != Presence::kIn) continue;
    // Recording a failure may have to wait for another member that hangs.
    if (member(id)->failed() || member(id)->silent) ids.push_back(id);
  }
  return ids;
}

// The disk's clock began with its first unanswered command, which may have been another's.
bool Membership::timed_out(const Member& member) const {
  return member.channel.longest_unanswered() >= settings_.member_timeout / 2;
}

bool Membership::in_memory() const {
  return std::ranges::all_of(
      open_ids_, [this](MemberId id) { return member(id)->channel.disk()->in_memory(); });
}

Status Membership::usable() const {
  if (mode_ != Mode::kSuspended) return {};
  return Error{Errc::kSuspended, suspension_.message};
}

Task<Status> Membership::record_failures() {
  if (unrecorded_failure_) {
    const Permit permit = co_await labels_.acquire();
    co_await handle_failures();
  }
  co_return usable();
}

Task<Status> Membership::probe() {
  const u64 before = probes_;
  const Permit permit = co_await labels_.acquire();
  if (probes_ == before) co_await write_probes();
  co_await handle_failures();
  co_return usable();
}

Task<Status> Membership::publish(Transition change) {
  const Permit permit = co_await labels_.acquire();
  co_await handle_failures();
  WEFT_CO_TRY(usable());
  change(machine_);
  co_await write_labels();
  co_await handle_failures();
  co_return usable();
}

Task<Status> Membership::publish_generation() {
  const Permit permit = co_await labels_.acquire();
  co_await write_generation();
  co_await handle_failures();
  co_return usable();
}

Task<Status> Membership::eject(MemberId id, Ejection why) {
  ejected_[id] = why;
  const char* text = why == Ejection::kDrained
                         ? "it was failing, and all of it has been copied into spare space"
                         : "it was taken out by hand";
  member(id)->channel.fail({Errc::kIo, text});
  return record_failures();
}

std::vector<MemberId> Membership::newly_failed() const {
  std::vector<MemberId> ids;
  for (const auto& [id, record] : state().members) {
    if (record.presence == Presence::kIn && live(id) == nullptr) ids.push_back(id);
  }
  return ids;
}

Task<> Membership::handle_failures() {
  while (unrecorded_failure_ && mode_ != Mode::kSuspended) {
    // Members that share a cable go together. Learn the whole loss before judging any of it.
    co_await write_probes();
    const std::vector<MemberId> failed = newly_failed();
    std::vector<Error> causes;
    causes.reserve(failed.size());
    for (const MemberId id : failed) causes.push_back(*member(id)->channel.failure());
    const auto full = std::ranges::find(causes, Errc::kNoSpace, &Error::code);
    if (full != causes.end()) {
      suspend(fail(Errc::kNoSpace, "{}; free some space under the members", full->message));
    } else if (!failed.empty() && !survives(state(), failed)) {
      in_doubt_ = failed;
      suspend(fail(Errc::kIo,
                   "lost {} ({}), which is more than the array can do without; bring them back",
                   name_members(state(), failed), causes[0].message));
    } else if (!failed.empty()) {
      machine_.raise_generation();
      // Members that time out together share a fault.
      if (failed.size() == 1 && timed_out(*member(failed[0]))) ++damage_.faults(failed[0]).timeouts;
      for (const MemberId id : failed) mark_departed(id);
      note_change();
      co_await write_generation();
    }
    unrecorded_failure_ = !newly_failed().empty();
  }
  if (mode_ == Mode::kWritable) on_published_();
}

// A disk that went away is absent, and is taken back when it turns up. One that failed a write or a
// flush, or was ejected, is failed.
void Membership::mark_departed(MemberId id) {
  const Error& cause = *member(id)->channel.failure();
  const auto ejection = ejected_.find(id);
  const bool ejected = ejection != ejected_.end();
  if (ejected && ejection->second == Ejection::kOffline) {
    machine_.mark_offline(id);
    events_.announce("member-offline", cause.message, id);
    return;
  }
  if (cause.code == Errc::kGone && !ejected) {
    machine_.mark_absent(id);
    events_.announce("member-absent", cause.message, id);
    return;
  }
  machine_.mark_failed(id);
  if (!ejected) machine_.count_error(id, ErrorKind::kWrite);
  events_.announce("member-failed", cause.message, id);
}

Task<> Membership::write_probes() {
  ++probes_;
  if (mode_ != Mode::kWritable) co_return;
  Group probes;
  for (Member* member : live_members()) probes.spawn(probe_member(*member));
  co_await probes.join();
}

Task<> Membership::write_labels() {
  if (mode_ != Mode::kWritable) co_return;
  const std::vector<u8> bytes = machine_.next_revision();
  Group writes;
  for (Member* member : live_members()) writes.spawn(member->publish(bytes, state().format));
  co_await writes.join();
}

// The second write tells a later activation that this generation may have been written to.
Task<> Membership::write_generation() {
  co_await write_labels();
  if (mode_ != Mode::kWritable || !newly_failed().empty()) co_return;
  machine_.confirm_generation();
  co_await write_labels();
}

void Membership::suspend(Error why) {
  if (serving_) suspended_at_ = now();
  serving_ = false;
  mode_ = Mode::kSuspended;
  suspension_ = std::move(why);
  changed_.notify_all();
}

void Membership::note_serving() {
  serving_ = true;
  changed_.notify_all();
}

void Membership::note_change() {
  ++changes_;
  whole_ = survives(state());
  const auto rotates = [this](MemberId id) { return member(id)->channel.disk()->rotating(); };
  rotating_ = 2 * std::ranges::count_if(open_ids_, rotates) > std::ssize(open_ids_);
  movable_segment_blocks_ = 0;
  for (const Member* open : live_members()) {
    if (open->areas().indexed && open->areas().spare_places() >= kLeastSparePlaces)
      movable_segment_blocks_ = std::max(movable_segment_blocks_, open->areas().segment_blocks);
  }
  anyone_behind_ = false;
  anyone_intact_ = false;
  for (const auto& [id, record] : state().members) {
    if (record.presence != Presence::kIn) continue;
    if (Member* open = member(id)) open->failing = record.failing != Symptom::kNone;
    if (record.behind) anyone_behind_ = true;
    if (record.intact) anyone_intact_ = true;
  }
  changed_.notify_all();
}

}  // namespace weft
