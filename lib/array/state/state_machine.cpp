#include "lib/array/state/state_machine.h"

#include <algorithm>
#include <utility>

#include "lib/array/state/health.h"
#include "lib/array/state/targets.h"

namespace weft {
namespace {

// Whether a rebuild or a copy under way writes to this member.
bool is_a_target(const State& state, MemberId id) {
  return std::ranges::any_of(state.shapes, [&](const Shape& shape) {
    const std::optional<Slot> slot = shape.target.slot_of(id);
    if (!slot) return false;
    const auto is_being_spared = [&](const std::optional<Slot>& spared) {
      return spared && !shape.current.spares(*spared);
    };
    return std::ranges::any_of(shape.target.sparing, is_being_spared) ||
           shape.current.members[slot->value] != id ||
           (shape.current.spares(*slot) && !shape.target.spares(*slot));
  });
}

}  // namespace

// The array's life.

void StateMachine::activate(State assembled) {
  WEFT_CHECK(barrier_ == Barrier::kNone && assembled.is_consistent());
  state_ = std::move(assembled);
  generation_raised_ = false;
}

void StateMachine::allow_writes(u64 activation, Sequence applied) {
  WEFT_CHECK(generation_raised_);  // So the labels learn of it before anything is written.
  WEFT_CHECK(applied >= state_.tail);
  std::vector<Ancestor>& ancestors = state_.ancestors;
  if (!ancestors.empty() && applied <= ancestors.back().until) {
    ancestors.back().until = applied;  // The last activation took no checkpoint, and is left out.
  } else {
    if (ancestors.size() == kMaxAncestors) ancestors.erase(ancestors.begin());
    ancestors.push_back({state_.activation, applied});
  }
  state_.activation = activation;
  state_.clean = false;
}

void StateMachine::stop_cleanly() {
  require(Barrier::kQuiesced);
  state_.clean = true;
}

void StateMachine::rename(std::string name) {
  require(Barrier::kQuiesced);
  state_.name = std::move(name);
  ++state_.revision;
}

void StateMachine::forget_last_write() {
  require(Barrier::kQuiesced);
  state_.written.reset();
}

// The labels.

std::vector<u8> StateMachine::next_revision() {
  WEFT_CHECK(barrier_ == Barrier::kNone);  // No label holds half of a checkpoint's change.
  ++state_.revision;
  unsaved_damage_ = false;
  return state_.encode();
}

void StateMachine::raise_generation() {
  ++state_.generation;
  generation_raised_ = true;
}

void StateMachine::confirm_generation() {
  state_.confirmed = state_.generation;
  generation_raised_ = false;
}

void StateMachine::checkpoint(const Checkpoint& checkpoint, const Transition& change) {
  WEFT_CHECK(barrier_ == Barrier::kNone && checkpoint.barrier != Barrier::kNone);
  WEFT_CHECK(checkpoint.sequence > state_.tail && checkpoint.sequence > checkpoint.last_batch);
  state_.tail = checkpoint.sequence;
  state_.journal_id = checkpoint.journal_id;
  if (!state_.written) {
    state_.written = checkpoint.sequence;
    state_.witnessed_from = checkpoint.sequence;
  }
  state_.written = std::max(*state_.written, checkpoint.last_batch);
  state_.log.blocks = checkpoint.carried;
  if (!checkpoint.carried.empty()) state_.log.second_half = !state_.log.second_half;

  barrier_ = checkpoint.barrier;
  if (change) change(*this);
  barrier_ = Barrier::kNone;
  WEFT_CHECK(state_.is_consistent());
}

// Members.

void StateMachine::note_found(MemberId id, const Disk& disk) {
  set_path(id, disk.path());
  state_.members.at(id).size = disk.size();
  DiskIdentity found = disk.identity();
  // udev may not have made the link yet.
  const DiskIdentity& known = state_.disks.at(id);
  if (found.by_id.empty() && !found.hardware_id.empty() && found.hardware_id == known.hardware_id)
    found.by_id = known.by_id;
  state_.disks.set(id, found);
}

// Names shift. Whoever had this one before must not be shown, or pulled, by it.
void StateMachine::set_path(MemberId id, const std::string& path) {
  for (auto& [other, member] : state_.members) {
    if (member.path == path) member.path.clear();
  }
  state_.members.at(id).path = path;
}

void StateMachine::mark_absent(MemberId id) { leave(id, Presence::kAbsent); }

void StateMachine::mark_offline(MemberId id) {
  MemberRecord& member = state_.members.at(id);
  WEFT_CHECK(member.presence != Presence::kFailed && !member.replaces);
  if (member.presence == Presence::kIn) leave(id, Presence::kAbsent);
  member.offline = true;
}

void StateMachine::mark_failing(MemberId id, Symptom symptom) {
  WEFT_CHECK(symptom != Symptom::kNone);
  state_.members.at(id).failing = symptom;
  unsaved_damage_ = true;
}

void StateMachine::clear_failing(MemberId id) { state_.members.at(id).failing = Symptom::kNone; }

void StateMachine::clear_errors(MemberId id) { state_.members.at(id).errors = {}; }

void StateMachine::mark_failed(MemberId id) {
  MemberRecord& member = state_.members.at(id);
  member.offline = false;
  if (member.presence == Presence::kIn) {
    leave(id, Presence::kFailed);
  } else {
    member.presence = Presence::kFailed;  // It keeps the record of when it left.
  }
}

// It has all that the last checkpoint holds. Its journal is ignored from now on.
void StateMachine::leave(MemberId id, Presence presence) {
  MemberRecord& member = state_.members.at(id);
  WEFT_CHECK(member.presence == Presence::kIn && generation_raised_);
  member.presence = presence;
  member.left = state_.generation;
  if (member.behind) return;  // It had not caught up since it last left.
  member.behind = state_.tail;
  if (!member.replaces && state_.written && !state_.has_spared_slot(id))
    member.intact = state_.tail;
}

void StateMachine::admit(MemberId id, const Disk& disk, const Trust& trust, Sequence sequence) {
  require(Barrier::kQuiesced);
  WEFT_CHECK(sequence >= state_.tail);
  note_found(id, disk);
  MemberRecord& member = state_.members.at(id);
  member.presence = Presence::kIn;
  member.offline = false;
  member.admitted = sequence;
  member.behind = trust.behind;
  member.intact = trust.intact;
  member.caught_up = {};
  if (!trust.behind) make_whole(id);
  if (is_a_target(state_, id)) set_back_restore(trust.restored);

  // The repairs that were made since its table was saved did not reach it.
  for (const Range& range : trust.unrepaired.ranges()) state_.unrepaired.add(range);
  if (trust.damaged_table) member.damaged_table = true;
}

void StateMachine::add_member(const NewMember& added) {
  WEFT_CHECK(!state_.members.contains(added.id) && !state_.id_of(added.uuid));
  state_.members[added.id] = {.uuid = added.uuid, .size = added.size, .admitted = state_.tail};
  state_.disks.set(added.id, added.disk);
  set_path(added.id, added.path);
}

void StateMachine::add_replacement(const NewMember& added, MemberId replaced) {
  require(Barrier::kQuiesced);
  WEFT_CHECK(state_.is_used(replaced) && !state_.replacement_of(replaced));
  add_member(added);
  state_.members.at(added.id).replaces = replaced;
  state_.last_job.reset();
}

void StateMachine::retire_unused() {
  require(Barrier::kQuiesced);
  for (auto& [id, member] : state_.members) {
    if (member.replaces && !state_.is_used(*member.replaces)) member.replaces.reset();
  }
  drop_members([this](MemberId id, const MemberRecord& member) {
    return !member.replaces && !state_.is_used(id);
  });
}

void StateMachine::drop_members(
    const std::function<bool(MemberId, const MemberRecord&)>& unwanted) {
  std::erase_if(state_.members,
                [&](const auto& entry) { return unwanted(entry.first, entry.second); });
  std::erase_if(state_.damaged,
                [this](const auto& entry) { return !state_.members.contains(entry.first); });
  if (state_.damaged.empty()) state_.repairs_held = false;
}

void StateMachine::make_whole(MemberId id) {
  MemberRecord& member = state_.members.at(id);
  WEFT_CHECK(member.presence == Presence::kIn);
  member.behind.reset();
  member.caught_up = {};
  if (!state_.has_spared_slot(id)) member.intact.reset();
}

// Rebuilds, copies and catch-ups.

void StateMachine::retarget(const std::set<MemberId>& due) {
  require(Barrier::kQuiesced);
  const std::vector<Assignment> wanted = wanted_targets(state_, due);
  for (size_t i = 0; i < wanted.size(); ++i) {
    Shape& shape = state_.shapes[i];
    if (wanted[i] == shape.target) continue;
    // A cell that was given up and is then taken again would hold entries that look fresh.
    if (!shape.moving() || undoes_a_move(shape, wanted[i])) shape.since = state_.tail;
    shape.target = wanted[i];
    set_back_restore({});
  }
  for (const auto& [id, member] : state_.members) {
    if (!member.is_abandoned_replacement()) continue;
    state_.last_job = {.kind = JobKind::kReplace,
                       .failure = fmt::format("the replacement {} failed or went away, and nothing "
                                              "was lost; run 'weft replace' again",
                                              member.path)};
  }
  drop_members(
      [](MemberId, const MemberRecord& member) { return member.is_abandoned_replacement(); });
}

void StateMachine::set_back_restore(RestoreProgress to) {
  state_.restored = to;
  ++state_.setbacks;
}

void StateMachine::save_restore_progress(RestoreProgress progress) {
  require(Barrier::kCheckpoint);
  state_.restored = progress;
}

void StateMachine::finish_restore() {
  require(Barrier::kQuiesced);
  WEFT_CHECK(!next_to_catch_up(state_));
  for (Shape& shape : state_.shapes) shape.current = shape.target;
  state_.moved = state_.tail;
  set_back_restore({});
  for (const auto& [id, member] : state_.members) {
    if (member.presence == Presence::kIn) make_whole(id);
  }
}

void StateMachine::save_catch_up_progress(MemberId id, RestoreProgress progress) {
  require(Barrier::kCheckpoint);
  MemberRecord& member = state_.members.at(id);
  WEFT_CHECK(member.presence == Presence::kIn && member.behind.has_value());
  member.caught_up = progress;
}

void StateMachine::finish_catch_up(MemberId id) {
  require(Barrier::kQuiesced);
  WEFT_CHECK(state_.members.at(id).behind.has_value());
  make_whole(id);
}

// Migrations.

void StateMachine::begin_migration(const Shape& from, const Shape& to, Migration migration,
                                   std::span<const NewMember> added) {
  require(Barrier::kQuiesced);
  WEFT_CHECK(!state_.migrating() && !pending_restore(state_));
  WEFT_CHECK(from.current == state_.shapes[0].current && from.blocks <= state_.shapes[0].blocks);
  for (const NewMember& member : added) add_member(member);
  migration.blocks_before = state_.shapes[0].blocks;
  state_.shapes = {from, to};
  state_.migration = migration;
  state_.last_job.reset();
  const Range beyond{to.blocks * kBlockSize, u64{1} << 62};
  state_.lost.remove(beyond);
  state_.unrepaired.remove(beyond);
}

void StateMachine::advance_migration(ArrayBlock cursor) {
  require(Barrier::kQuiesced);
  Migration& migration = state_.migration;
  WEFT_CHECK(state_.migrating());
  WEFT_CHECK(migration.backward ? cursor <= migration.cursor : cursor >= migration.cursor);
  migration.cursor = cursor;
  state_.moved = state_.tail;
  state_.migrated = state_.tail;
}

void StateMachine::finish_migration() {
  require(Barrier::kQuiesced);
  WEFT_CHECK(state_.migrating() && state_.blocks_in(0).empty());
  state_.shapes.erase(state_.shapes.begin());
  const Migration ended = std::exchange(state_.migration, {});
  if (!ended.cancelled || ended.blocks_before <= state_.shapes[0].blocks) return;
  Shape grown = state_.shapes[0];
  state_.migration = {.cursor = grown.start_of(grown.end_stripe()), .cancelled = true};
  grown.blocks = ended.blocks_before;
  state_.shapes.push_back(std::move(grown));
  retire_unused();
}

void StateMachine::reverse_migration(const Shape& from, const Shape& to, Migration migration) {
  require(Barrier::kQuiesced);
  WEFT_CHECK(state_.migrating() && !state_.migration.cancelled && migration.cancelled);
  WEFT_CHECK(from.current == state_.shapes[1].current && from.blocks == state_.shapes[0].blocks);
  migration.blocks_before = state_.migration.blocks_before;
  state_.shapes = {from, to};
  state_.migration = migration;
  state_.moved = state_.tail;
  state_.migrated = state_.tail;
  state_.last_job.reset();
  // Progress names a shape by its place.
  set_back_restore({});
  for (auto& [id, member] : state_.members) member.caught_up = {};
}

// Upgrades.

void StateMachine::upgrade(u64 ring, u64 log_capacity) {
  require(Barrier::kQuiesced);
  Shape& shape = state_.shapes[0];
  WEFT_CHECK(!state_.migrating() && ring <= shape.ring);
  WEFT_CHECK(ring == shape.ring || shape.base + shape.depth() <= ring);
  shape.ring = ring;
  if (state_.format == 1) state_.log.capacity = log_capacity;
  state_.format = kFormatVersion;
  state_.upgraded = 0;
  state_.last_job.reset();
}

void StateMachine::resume_upgrade() {
  require(Barrier::kQuiesced);
  if (state_.format >= 2) state_.upgraded = 0;
}

void StateMachine::save_upgrade_progress(u64 blocks) {
  require(Barrier::kCheckpoint);
  state_.upgraded = blocks;
}

void StateMachine::finish_upgrade() {
  require(Barrier::kQuiesced);
  state_.upgraded.reset();
}

// Scrubs.

void StateMachine::begin_scrub(bool check_only) {
  require(Barrier::kQuiesced);
  WEFT_CHECK(!state_.scrub);
  state_.scrub = {.check_only = check_only};
  state_.scrub_findings = {.kind = JobKind::kScrub};
  if (!check_only) allow_repairs();
  state_.last_job.reset();
}

void StateMachine::save_scrub_progress(ArrayBlock cursor, const JobOutcome& findings) {
  require(Barrier::kCheckpoint);
  WEFT_CHECK(state_.scrub.has_value());
  state_.scrub->cursor = cursor;
  state_.scrub_findings = findings;
}

void StateMachine::finish_scrub(const JobOutcome& findings, u64 time) {
  require(Barrier::kCheckpoint);
  WEFT_CHECK(state_.scrub.has_value());
  state_.last_job = findings;
  state_.last_scrub = {time, state_.scrub->check_only, findings.damaged_blocks,
                       findings.repaired_blocks, findings.lost_blocks};
  if (state_.scrub->check_only && findings.damaged_blocks > 0) {
    state_.last_job->failure =
        fmt::format("found {} damaged blocks; repair them with 'weft scrub {}'",
                    findings.damaged_blocks, state_.name);
  }
  state_.scrub.reset();
}

// The scrub may have ended by itself since it was asked to.
void StateMachine::cancel_scrub() {
  require(Barrier::kQuiesced);
  state_.scrub.reset();
}

// Any job.

void StateMachine::set_paused(bool paused) {
  require(Barrier::kCheckpoint);
  state_.paused = paused;
}

void StateMachine::record_outcome(const JobOutcome& outcome) {
  require(Barrier::kCheckpoint);
  state_.last_job = outcome;
}

void StateMachine::forget_outcome() { state_.last_job.reset(); }

// Damage.

bool StateMachine::add_lost(Range range) {
  const bool added = state_.lost.add(range);
  unsaved_damage_ = unsaved_damage_ || added;
  return added;
}

void StateMachine::remove_lost(Range range) {
  const bool removed = state_.lost.remove(range);
  unsaved_damage_ = unsaved_damage_ || removed;
}

bool StateMachine::add_unrepaired(Range range) {
  const bool added = state_.unrepaired.add(range);
  unsaved_damage_ = unsaved_damage_ || added;
  return added;
}

bool StateMachine::add_damaged(MemberId id, Range range) {
  WEFT_CHECK(state_.members.contains(id) && range.length > 0);
  const bool added = state_.damaged.try_emplace(id, kMaxDamagedRanges).first->second.add(range);
  unsaved_damage_ = unsaved_damage_ || added;
  return added;
}

void StateMachine::remove_damaged(MemberId id, Range range) {
  const auto found = state_.damaged.find(id);
  if (found == state_.damaged.end() || !found->second.remove(range)) return;
  if (found->second.empty()) state_.damaged.erase(found);
  if (state_.damaged.empty()) allow_repairs();
  unsaved_damage_ = true;
}

void StateMachine::hold_repairs() { state_.repairs_held = !state_.damaged.empty(); }

void StateMachine::allow_repairs() { state_.repairs_held = false; }

void StateMachine::count_error(MemberId id, ErrorKind kind) {
  ErrorCounts& errors = state_.members.at(id).errors;
  if (kind == ErrorKind::kRead) ++errors.read;
  if (kind == ErrorKind::kWrite) ++errors.write;
  if (kind == ErrorKind::kChecksum) ++errors.checksum;
  unsaved_damage_ = true;
}

void StateMachine::mark_table_damaged(MemberId id) {
  state_.members.at(id).damaged_table = true;
  unsaved_damage_ = true;
}

void StateMachine::save_repair_progress(RangeSet unrepaired) {
  require(Barrier::kCheckpoint);
  state_.unrepaired = std::move(unrepaired);
}

void StateMachine::finish_repairs(const std::set<MemberId>& repaired_tables) {
  require(Barrier::kCheckpoint);
  for (const MemberId id : repaired_tables) state_.members.at(id).damaged_table = false;
  if (std::optional<JobOutcome>& last = state_.last_job)
    last->lost_blocks = std::min(last->lost_blocks, divide_up(state_.lost.total(), kBlockSize));
}

}  // namespace weft
