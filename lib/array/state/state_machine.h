// The one owner of an array's persistent state. All that can happen to an array or to a member is a
// transition here. Nothing here does I/O: Membership writes the result to the labels.
//
// A member, with the states that `weft status` shows:
//
//     from                   by                             to
//     (a new disk)           add_replacement                joining
//     (a new disk)           begin_migration                active
//     joining                finish_restore, retire_unused  active
//     any that is in         mark_absent                    absent
//     any that is not failed mark_offline                   absent, and offline
//     any                    mark_failed                    failed
//     absent or failed       admit, if it missed nothing    active
//     absent or failed       admit, if it is behind         catching-up
//     catching-up            finish_catch_up                active
//     joining, and out       retarget                       (dropped)
//     replaced or left out   retire_unused                  (dropped)
//
// 1. A member leaves only in a generation that has been raised for it, and not yet confirmed.
// 2. A job's progress is recorded only in a checkpoint, which holds the job's writes too.
// 3. Members come in, and cells are reassigned, only with no I/O under way: in assembly, or in a
//    checkpoint that has excluded all else.
// 4. The state is consistent at the end of every checkpoint.
#pragma once

#include <functional>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "lib/array/state/state.h"

namespace weft {

class StateMachine;
using Transition = std::function<void(StateMachine& machine)>;

// What is held still while a transition runs. Each includes those before it.
enum class Barrier : u8 {
  kNone,
  kCheckpoint,  // The journal is empty, and the tables are saved.
  kQuiesced,    // No request and no job is at work.
};

struct Checkpoint {
  Sequence sequence;
  Sequence last_batch;  // The newest that was committed or replayed.
  u64 journal_id = 0;
  Barrier barrier = Barrier::kCheckpoint;
  std::vector<LoggedBlock> carried{};  // They lie in the other half of the log area.
};

// A disk that holds nothing of the array yet.
struct NewMember {
  MemberId id;
  Uuid uuid;
  std::string path;
  u64 size = 0;
  DiskIdentity disk{};
};

// What a returning member is believed to hold. By default, nothing. See members/admission.h.
struct Trust {
  std::optional<Sequence> behind = Sequence();  // As in MemberRecord: unset if it missed nothing.
  std::optional<Sequence> intact;
  RestoreProgress restored;  // How much of the restore under way it had saved.
  RangeSet unrepaired;       // The repairs that it still lacked.
  bool damaged_table = false;
};

enum class ErrorKind : u8 { kRead, kWrite, kChecksum };

class StateMachine {
 public:
  StateMachine() = default;
  // For a state that is being assembled or examined, and so has no I/O to hold still.
  explicit StateMachine(State state) : state_(std::move(state)), barrier_(Barrier::kQuiesced) {}

  [[nodiscard]] const State& state() const { return state_; }
  // Whether damage or errors have been noted since the last next_revision().
  [[nodiscard]] bool has_unsaved_damage() const { return unsaved_damage_; }

  // The array's life.
  void activate(State assembled);
  // `applied` is the last checkpoint that any of the members has saved.
  void allow_writes(u64 activation, Sequence applied);
  void stop_cleanly();
  void rename(std::string name);
  // For a state whose journal will not be replayed in full, and may hold any batch.
  void forget_last_write();

  // The labels.
  [[nodiscard]] std::vector<u8> next_revision();  // What to write to them.
  void raise_generation();
  void confirm_generation();  // It has reached every member that is in.
  // Moves the tail, and applies `change` with it.
  void checkpoint(const Checkpoint& checkpoint, const Transition& change);

  // Members.
  void note_found(MemberId id, const Disk& disk);  // No other member keeps its path.
  void mark_absent(MemberId id);
  void mark_offline(MemberId id);
  void mark_failed(MemberId id);
  // It stays in, and is drained. See wanted_targets().
  void mark_failing(MemberId id, Symptom symptom);
  // The operator's word that it is well, or that it will do for now.
  void clear_failing(MemberId id);
  void clear_errors(MemberId id);
  // Takes a member back. Its entries from `sequence` on are believed, and older ones as far as
  // `trust` says.
  void admit(MemberId id, const Disk& disk, const Trust& trust, Sequence sequence);
  void add_replacement(const NewMember& added, MemberId replaced);
  void retire_unused();

  // Rebuilds, copies and catch-ups.
  void retarget(const std::set<MemberId>& due);  // See wanted_targets().
  void save_restore_progress(RestoreProgress progress);
  void finish_restore();
  void save_catch_up_progress(MemberId id, RestoreProgress progress);
  void finish_catch_up(MemberId id);

  // Migrations. `from` is the present shape, cut to the new size if that is smaller.
  void begin_migration(const Shape& from, const Shape& to, Migration migration,
                       std::span<const NewMember> added);
  void advance_migration(ArrayBlock cursor);
  // A cancelled one that had shrunk the array goes on, as one that only grows it again.
  void finish_migration();
  // `from` is the new shape and `to` the old one. See migration_plan.h.
  void reverse_migration(const Shape& from, const Shape& to, Migration migration);

  // Upgrades. The ring may become shorter, if no block then lies beyond it.
  void upgrade(u64 ring, u64 log_capacity);
  void resume_upgrade();  // For a member that has come back half converted.
  void save_upgrade_progress(u64 blocks);
  void finish_upgrade();

  // Scrubs.
  void begin_scrub(bool check_only);
  void save_scrub_progress(ArrayBlock cursor, const JobOutcome& findings);
  void finish_scrub(const JobOutcome& findings, u64 time);
  void cancel_scrub();

  // Any job.
  void set_paused(bool paused);
  void record_outcome(const JobOutcome& outcome);
  void forget_outcome();

  // Damage. Those that add a range return whether it is new.
  bool add_lost(Range range);
  void remove_lost(Range range);
  bool add_unrepaired(Range range);
  bool add_damaged(MemberId id, Range range);
  void remove_damaged(MemberId id, Range range);
  void hold_repairs();
  void allow_repairs();
  void count_error(MemberId id, ErrorKind kind);
  void mark_table_damaged(MemberId id);
  void save_repair_progress(RangeSet unrepaired);
  void finish_repairs(const std::set<MemberId>& repaired_tables);

 private:
  void require(Barrier barrier) const { WEFT_CHECK(barrier_ >= barrier); }
  void leave(MemberId id, Presence presence);
  void set_path(MemberId id, const std::string& path);
  void add_member(const NewMember& added);
  void drop_members(const std::function<bool(MemberId, const MemberRecord&)>& unwanted);
  void make_whole(MemberId id);
  void set_back_restore(RestoreProgress to);

  State state_;
  Barrier barrier_ = Barrier::kNone;
  bool generation_raised_ = false;
  bool unsaved_damage_ = false;
};

}  // namespace weft
