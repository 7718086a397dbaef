// Which places of a member are free, and which segments are on their way from one to another.
// It does no I/O. The table says where each of the other segments lies.
//
// An overwrite of whole stripes need not go through the journal if it can leave the old contents
// alone. So it goes to the same blocks of a free place, and its batch *moves* those blocks there.
//
// 1. A block is in a move's new place only once the batch that says so is durable, or a checkpoint
//    has copied it there.
// 2. Each block moves once in a move. The next move can begin when all have.
// 3. A place that has been left is free only after a checkpoint has finished, when no label and no
//    batch leads to it any more.
// 4. Whoever writes to a segment pins it, from before it learns the place until its entries are
//    set. Blocks of a pinned segment move only in a batch, under their stripe's lock.
// 5. No block begins to move while its segment is watched, since a copy may be on its way there.
#pragma once

#include <bitset>
#include <boost/container/flat_set.hpp>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "lib/runtime/buffer.h"
#include "lib/runtime/loop.h"
#include "lib/store/areas.h"

namespace weft {

using SegmentBits = std::bitset<kLeafEntries>;              // One for each block.
using PlaceSet = boost::container::flat_set<SegmentPlace>;  // A tree would be ten times as large.

struct SegmentMove {
  bool operator==(const SegmentMove&) const = default;

  SegmentPlace from;  // A read-only array may not know it.
  SegmentPlace to;
  SegmentBits moved{};
  Instant retry_at{};  // Not stored. Set once copying the rest has failed.
};

// As a label holds it.
struct SavedPlacement {
  // All of the spare places are free.
  static SavedPlacement fresh(const Areas& areas);
  void encode(Encoder& out, const Areas& areas) const;
  static SavedPlacement decode(Decoder& in, const Areas& areas);
  bool operator==(const SavedPlacement&) const = default;

  PlaceSet free{};
  std::map<SegmentNumber, SegmentMove> moves{};
};

// What the writes under way to one segment share.
struct SegmentWrites {
  u32 pins = 0;
  Buffer leaf;         // As it will be when they have set their entries. May be empty.
  bool ended = false;  // One of them has the segment's last block.
  bool writing_leaf = false;
};

class Placement {
 public:
  class SegmentPin {
   public:
    SegmentPin(Placement& owner, SegmentNumber segment);
    SegmentPin(SegmentPin&& other) noexcept { *this = std::move(other); }
    SegmentPin& operator=(SegmentPin&& other) noexcept;
    ~SegmentPin();

    [[nodiscard]] SegmentWrites& writes() const { return entry_->second; }

   private:
    Placement* owner_ = nullptr;
    std::map<SegmentNumber, SegmentWrites>::iterator entry_;
  };

  Placement(const Areas& areas, const SavedPlacement& saved) : areas_(areas) { reset(saved); }
  void reset(const SavedPlacement& saved);

  [[nodiscard]] const std::map<SegmentNumber, SegmentMove>& moves() const { return moves_; }
  [[nodiscard]] const SegmentMove* move_of(SegmentNumber segment) const;
  // Nothing unless its segment has a move.
  [[nodiscard]] std::optional<SegmentPlace> place_of(MemberBlock block) const;
  [[nodiscard]] bool is_finished(const SegmentMove& move) const {
    return move.moved.count() == areas_.segment_blocks;
  }
  // Whether moving one of its blocks would take a free place.
  [[nodiscard]] bool needs_place(SegmentNumber segment) const;
  // Given a free place, if it needs one.
  [[nodiscard]] bool can_move(MemberBlock block) const;
  [[nodiscard]] u64 free_places() const { return free_.size(); }
  // Those that are free, or will be, or belong to a move.
  [[nodiscard]] std::vector<SegmentPlace> held_places() const;
  // How many have been taken since the last checkpoint.
  [[nodiscard]] u64 taken_places() const { return taken_; }

  // Returns where its blocks go. It lies in `from`, unless it has a move.
  SegmentPlace begin_move(SegmentNumber segment, SegmentPlace from);
  // The same for a move that the journal names. False if `to` is not free, and nothing changes.
  bool replay_move(SegmentNumber segment, SegmentPlace from, SegmentPlace to);
  void note_moved(MemberBlock block);
  // All its other blocks have been copied, or are zeros.
  void finish_move(SegmentNumber segment);
  void put_off(SegmentNumber segment, Instant until) { moves_.at(segment).retry_at = until; }
  // They are free after the next checkpoint.
  void add_free(SegmentPlace first, u64 count);

  // For a checkpoint: what its labels must say, and then that they all do.
  [[nodiscard]] SavedPlacement seal();
  void release();

  // For whoever copies blocks without their stripes' locks. It learns which of the segments in
  // [first, end) have been pinned since it began to watch them.
  void watch(SegmentNumber first, SegmentNumber end);
  [[nodiscard]] bool is_watched(SegmentNumber segment) const {
    return segment >= watched_.first && segment < watched_.second;
  }
  [[nodiscard]] bool was_written(SegmentNumber segment) const {
    return written_.contains(segment) || pinned_.contains(segment);
  }
  // In order, and without those that have stayed pinned all the while.
  [[nodiscard]] std::vector<SegmentNumber> written_from(SegmentNumber first) const;
  // Once it has stopped: the segments that were being written, whose writes may yet land.
  void note_failure();
  [[nodiscard]] const std::set<SegmentNumber>& interrupted() const { return interrupted_; }

 private:
  [[nodiscard]] SegmentPlace choose_place(SegmentNumber segment) const;
  void start(SegmentNumber segment, SegmentPlace from, SegmentPlace to);
  void leave(SegmentPlace place);

  const Areas& areas_;
  PlaceSet free_;
  std::vector<SegmentPlace> left_;    // Since the last seal().
  std::vector<SegmentPlace> sealed_;  // Left before it.
  std::map<SegmentNumber, SegmentMove> moves_;
  u64 taken_ = 0;
  SegmentPlace last_taken_;
  std::map<SegmentNumber, SegmentWrites> pinned_;
  std::pair<SegmentNumber, SegmentNumber> watched_;
  std::set<SegmentNumber> written_;
  std::set<SegmentNumber> interrupted_;
};

}  // namespace weft
