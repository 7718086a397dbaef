// Writes blocks to their members' data areas, and sets their entries.
//
// On a segmented member it pins their segments for as long as it lives, and can move the blocks to
// free places (see placement.h). On a hard disk it also writes the copy of each leaf beside its
// data, as the leaf will be once the entries are set, so that the disk's arm need not come back.
#pragma once

#include <boost/container/small_vector.hpp>
#include <span>
#include <vector>

#include "lib/store/manifest.h"
#include "lib/store/member.h"

namespace weft {

// A block's place on a live member.
struct Placed {
  Member* member = nullptr;
  MemberId id;
  MemberBlock block;
  Checksum checksum;
  const u8* contents = nullptr;  // For put(), null leaves the block as it is and sets its entry.
  bool pads = false;             // For put(): it is zeros, and is written only to keep a run whole.
  bool has_entry = false;        // For put(): its entry is right already.
};

class InPlaceWrite {
 public:
  enum class Movable : u8 { kYes, kAfterThisCheckpoint, kAfterNextCheckpoint, kNo };

  explicit InPlaceWrite(std::span<const Placed> blocks);

  // Learns where the segments lie, before all the rest. `checkpoints` is the lock that holds those
  // off, in case a place is lost.
  Task<> locate(Semaphore& checkpoints);
  // See Member::has_unsaved_places().
  [[nodiscard]] bool needs_journal() const;
  // Whether every block can go to a free place. Only segments that end within `ring` do.
  [[nodiscard]] Movable movable(u64 ring) const;
  // At once after kYes.
  std::vector<MovedSegment> begin_moves();

  // `sequence` is what the entries have, or are likely to get.
  Task<> write(IoClass io_class, Sequence sequence);
  // Blocks that are moving lie in their new places from now on.
  Task<> set_entries(Sequence sequence);

 private:
  // The blocks in one segment of one member.
  struct Site {
    Member* member = nullptr;
    MemberId id;
    SegmentNumber segment;
    Placement::SegmentPin pin;
    SegmentPlace place = kUnknownPlace;  // For those that have no move; or where they are moving.
    bool stores = false;                 // One of them has contents and a new entry.
    Buffer leaf{};                       // While it is being written beside them.
  };
  static constexpr u32 kPacked = ~u32{0};

  u32 site_for(const Placed& placed);
  [[nodiscard]] std::optional<SegmentPlace> new_place(size_t index) const;
  Task<> add_leaves(IoClass io_class, Sequence sequence, Transfers& writes);

  std::span<const Placed> blocks_;
  boost::container::small_vector<Site, 4> sites_;
  boost::container::small_vector<u32, 6> site_of_;  // For each block, or kPacked.
  bool moving_ = false;
};

}  // namespace weft
