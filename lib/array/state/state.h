// What every member's label says about the array as a whole. A running array's copy belongs to its
// StateMachine, and is const to everything else.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "lib/array/report.h"
#include "lib/array/state/disk_table.h"
#include "lib/array/state/range_set.h"
#include "lib/array/state/shape.h"
#include "lib/store/label.h"
#include "lib/store/manifest.h"

namespace weft {

enum class Presence : u8 { kIn, kAbsent, kFailed };

// Why a member is failing.
enum class Symptom : u8 { kNone, kErrors, kUnreadable, kSlow };

// Stripes that lack `level` strips or more are done before the cursor, and so are all that lack
// more than `level`. Level 0 means that nothing is done.
struct RestoreProgress {
  u32 shape = 0;
  u32 level = 0;
  Stripe cursor{};
};

struct MemberRecord {
  Uuid uuid;
  std::string path{};  // Only a hint.
  u64 size = 0;
  Presence presence = Presence::kIn;
  u64 left = 0;         // The generation in which it last left.
  Sequence admitted{};  // The checkpoint at which it last came in.
  // Set if it may lack changes made after this. Until it has caught up, an entry older than
  // `admitted` is believed only where the other members show that the block has not changed.
  std::optional<Sequence> behind{};
  // While it is behind or spared: the cells of its own slot hold every change before this. Unlike
  // `behind`, that stays true when other cells change hands.
  std::optional<Sequence> intact{};
  RestoreProgress caught_up{};
  bool damaged_table = false;  // Entries are lost, and their repair has not ended.
  bool offline = false;        // Absent by the operator's choice.
  Symptom failing = Symptom::kNone;
  std::optional<MemberId> replaces{};
  ErrorCounts errors{};

  [[nodiscard]] bool whole() const { return presence == Presence::kIn && !behind; }
  [[nodiscard]] bool is_abandoned_replacement() const {
    return replaces && presence != Presence::kIn;
  }
};

// Going forward, the blocks before the cursor lie in the new shape; going backward, those from it.
struct Migration {
  bool backward = false;
  ArrayBlock cursor;
  bool cancelled = false;  // The shapes have changed places, so it leads back.
  u64 blocks_before = 0;   // The array's size, before a migration that shrinks it began.
};

struct Scrub {
  bool check_only = false;
  ArrayBlock cursor{};
};

// The blocks of the intent log as of the tail. See journal/intent_log.h.
struct CarriedLog {
  u64 capacity = 0;  // Of the log, and of each half of its area.
  bool second_half = false;
  std::vector<LoggedBlock> blocks{};  // In the order in which they lie there.
};

// An activation that led to the present one.
struct Ancestor {
  u64 activation = 0;
  Sequence until;  // Its last checkpoint that the next activation built on.
};
inline constexpr size_t kMaxAncestors = 64;
inline constexpr size_t kMaxDamagedRanges = 8;  // For each member.

struct State {
  std::string name;
  u64 secret = 0;  // Marks lost sectors.

  // Labels are ordered by (tail, confirmed, revision).
  Sequence tail;       // The journal holds the batches after it.
  u64 generation = 0;  // Raised by each writable activation, and whenever a member leaves.
  u64 confirmed = 0;   // The last generation known to have reached every member that is in.
  u64 revision = 0;

  u64 journal_id = 0;  // Random for each tail, so that no older record or client's data has it.
  u64 activation = 0;  // Random for each writable activation; binds the lasting memory to it.
  std::vector<Ancestor> ancestors{};  // The latest ones, oldest first. See history.h.
  bool clean = false;
  Sequence moved{};     // The last checkpoint at which a cell was reassigned.
  Sequence migrated{};  // The last at which a migration did that.
  // No batch lies between this and the tail. Unset if a release that does not keep it wrote last.
  std::optional<Sequence> written;
  Sequence witnessed_from{};  // With that set: every batch after this has left witnesses.

  std::map<MemberId, MemberRecord> members{};
  DiskTable disks{};
  std::vector<Shape> shapes{};  // The array's, and then the one it is migrating to.
  Migration migration{};

  RestoreProgress restored{};  // Of a rebuild or a copy.
  u64 setbacks = 0;            // Not stored. Rises whenever a job's progress is taken back.
  // Where a live location may lack a block. A restore looks there again before it ends.
  RangeSet unrepaired{};
  std::optional<Scrub> scrub{};
  bool paused = false;
  JobOutcome scrub_findings{};
  std::optional<JobOutcome> last_job{};
  std::optional<ScrubReport> last_scrub{};
  // By member, and never empty: in whose stripes it has a block that was found bad, and has not
  // been read back since.
  std::map<MemberId, RangeSet> damaged{};
  bool repairs_held = false;  // A scrub that only checks has found some of that.
  RangeSet lost{};            // For people only: no read or write depends on it.

  u32 format = 1;  // The rest is for format 2.
  CarriedLog log{};
  std::optional<u64> upgraded{};  // While members are converted: how far, in blocks of the array.

  [[nodiscard]] bool migrating() const { return shapes.size() > 1; }
  [[nodiscard]] Blocks all_blocks() const { return {ArrayBlock(0), ArrayBlock(shapes[0].blocks)}; }
  // The blocks that lie in one shape now.
  [[nodiscard]] Blocks blocks_in(u32 shape) const;
  [[nodiscard]] u32 shape_of(ArrayBlock block) const;
  [[nodiscard]] std::optional<MemberId> id_of(const Uuid& member) const;
  [[nodiscard]] std::optional<MemberId> replacement_of(MemberId id) const;
  // Whether it holds nothing in any shape, since its slot's contents lie in spare space.
  [[nodiscard]] bool is_spared(MemberId id) const;
  [[nodiscard]] bool has_spared_slot(MemberId id) const;  // In some shape.
  // As people number it: members that a migration adds come after the others.
  [[nodiscard]] Slot slot_of(MemberId id) const;
  [[nodiscard]] std::optional<MemberId> id_in(Slot slot) const;

  // Whether some shape has it in a slot, now or as a target.
  [[nodiscard]] bool is_used(MemberId id) const;
  // Whether the members, the shapes and the migration's cursor fit together. A label is read and
  // written only if they do.
  [[nodiscard]] bool is_consistent() const;

  [[nodiscard]] std::vector<u8> encode() const;
  // Safe on any input.
  static Result<State> decode(ConstBytes bytes);
};

}  // namespace weft
