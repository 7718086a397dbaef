// Knows every byte on every disk, and so which blocks can be computed, whatever the engine thinks.
//
// It encodes each lane itself, compares the result with the disks, and solves for what is missing.
// From the engine it takes only the code's matrix, where each block lies, and the members' states.
//
// 1. A block is forfeit once the world has taken too much of its lane: by lasting damage, or by a
//    write beside it that could not have kept it. Nothing that the engine does makes it forfeit.
// 2. Any other block must stay computable from what the members hold, present or away.
// 3. A read may fail only if the members that answer cannot compute the block.
//
// Right bytes are of no use where nothing can show that they are right. So they do not count under
// a destroyed leaf of a table. Nor do they count on a member that has been away, if their lane was
// written meanwhile, or if so many of its other entries are gone that a write could hide.
#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "tests/sim/table_pages.h"
#include "tests/sim/world.h"

namespace weft::sim {

// A block of a medium.
struct Spot {
  Medium* medium = nullptr;
  u64 block = 0;
  MemberBlock index{};  // In its data area.
  auto operator<=>(const Spot&) const = default;
};

class Oracle {
 public:
  explicit Oracle(World& world) : world_(world) {}

  // From here on no segment may move.
  // The array is healthy and saved, and whole stripes have been written: this value to each of
  // these blocks.
  void begin(const std::map<u64, u64>& values);
  // Learns where the blocks lie now, and which members are up to date.
  void look();

  // Call one before a change that the world makes, and the other after it.
  void check_nothing_given_up();
  void accept_losses();
  void before_write(u64 block, u64 value);
  // What was written so far is in the tables of the members that are there.
  void note_checkpoint() {
    unsaved_.clear();
    saved_at_ = looks_;
  }
  void note_left(const Medium& medium);
  // Repairs since the checkpoint may lack their entries, on this member or on all.
  void note_unsaved_repairs(const Medium* medium = nullptr);

  // Whether the members that are there can compute it now, leaving out those that are `unwell`.
  [[nodiscard]] bool is_readable(u64 block, const std::set<const Medium*>& unwell) const;
  [[nodiscard]] bool is_forfeit(u64 block) const { return forfeit_.contains(block); }
  // With all faults lifted and a scrub done, every lane that lost nothing is whole on the disks.
  void check_redundancy();

  // Where the lane of a block lies now, by position; and whether that is its first place.
  [[nodiscard]] std::vector<std::pair<Spot, bool>> spots_of(u64 block) const;

  std::set<const Medium*> dead;
  Instant read_errors_until{};  // The end of the last spell in which a member failed its reads.
  std::set<Spot> passing;       // Bad blocks that will be lifted.
  // For each medium, ranges of its data area whose checksums were destroyed.
  std::multimap<const Medium*, std::pair<MemberBlock, MemberBlock>> unvouched;

 private:
  struct Position {
    u64 hash = 0;  // Of what it should hold.
    Spot spot{};
    Spot home{};  // Differs while its slot is spared.
    Slot home_slot;
    u64 unsure_at = 0;  // The last look at which its entry might have been lost or made anew.
    // It had to be computed when its lane could not be, so its bytes may be a mere leftover.
    bool doubtful = false;
    Instant doubtful_until{};  // For a leftover that is known to be there, until it is repaired.
    u64 wrong_at = 0;          // The last look at which its bytes were.
    std::set<Spot> spots{};    // All that it has had.
    bool in_use = true;
    bool kept_at_home = true;
  };
  struct Lane {
    std::vector<u64> blocks;  // By data element.
    std::vector<Position> positions;
    std::set<const Medium*> missed_by;
  };
  // What counts: what can be shown to be right, on the members that are there or on all that will
  // come back; or any right bytes on those.
  enum class View : u8 { kPresent, kEver, kBytes };

  Spot spot_of(const Location::Place& place);
  void encode(Lane& lane) const;
  void look_at(Lane& lane, const std::set<Slot>& changing);
  [[nodiscard]] bool is_unvouched(Spot spot) const;
  [[nodiscard]] bool could_hide_a_write(const Lane& lane, const Position& position, Spot spot,
                                        const std::set<const Medium*>& unwell) const;
  [[nodiscard]] bool holds(const Lane& lane, const Position& position, Spot spot, View view,
                           const std::set<const Medium*>& unwell = {}) const;
  [[nodiscard]] std::vector<u64> uncomputable(const Lane& lane, View view,
                                              const std::set<const Medium*>& unwell = {}) const;

  World& world_;
  CodePtr code_;
  std::map<u64, u64> values_;
  std::map<const Medium*, MemberReader> readers_;
  std::map<std::pair<const Medium*, u64>, u32> place_codes_;  // By segment.
  std::vector<Lane> lanes_;
  std::map<u64, size_t> lane_of_;
  std::set<u64> forfeit_;
  std::set<size_t> unsaved_;         // Lanes written since the last checkpoint.
  std::set<const Medium*> present_;  // In the array, and plugged in.
  std::set<const Medium*> current_;  // Those that have also caught up.
  u64 looks_ = 0;
  u64 saved_at_ = 0;
  std::map<const Medium*, u64> current_at_;  // The last look at which each was.
};

}  // namespace weft::sim
