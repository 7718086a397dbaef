// The blocks of some stripes that may be discarded, merged for each member, and the locks that keep
// that true for as long as this lives.
//
// 1. A block may be discarded if its location's entry is trusted, says zeros, and is older than a
//    finished checkpoint. Nothing reads such a block, and no recovery leads back to its contents.
//    Under an entry that is lost or not trusted there may be something to salvage.
// 2. Contents can reach their place before their entry is set, but only under the stripe's lock. So
//    that is held from the look at the entries until the discard has ended.
// 3. A commit that suspended the array may count although it set no entries. So nothing is
//    discarded unless the array is still writable once all the locks are held.
// 4. The caller holds the gate, so no cell changes hands and no migration's cursor moves.
//    An empty spare cell is then written by nobody, and may join the runs on either side of it.
// 5. This alone holds several stripes. It waits for one only while it holds none.
// 6. Its segments are pinned once it has learned their places, so those are not reused meanwhile.
#pragma once

#include <map>
#include <vector>

#include "lib/array/volume/volume.h"

namespace weft {

// It might hold the stripes for long.
inline bool is_unwell(const Member& member) { return member.silent || member.failing; }

class FreeRuns {
 public:
  // What a stripe has that cannot be discarded yet.
  struct Leftover {
    bool unsaved = false;  // Zeros that are newer than the checkpoint.
    bool away = false;     // A strip on a member that is out, behind or unwell.
  };

  // Takes the runs of zeros in which some entry was set after `after`. The checkpoint `saved` has
  // finished.
  FreeRuns(Volume& volume, u32 shape, Sequence after, Sequence saved)
      : volume_(volume), shape_(shape), after_(after), saved_(saved) {}

  // False if some member has `most_runs` already, or if the stripe would have to be waited for.
  [[nodiscard]] bool has_room_for(Stripe stripe, size_t most_runs) const;
  // Each stripe follows the one before, and some of its blocks lie in the shape now.
  Task<Leftover> add(Stripe stripe);
  // In bytes, by member. Empty if the array takes no writes.
  Task<std::map<MemberId, RangeSet>> take();

 private:
  // Returns whether it found any.
  Task<bool> add_strip(const StripLocation& location, Leftover& leftover);
  // `gap` is in blocks of that member's data area, as the runs are.
  Task<bool> is_empty_spare_space(MemberId id, Range gap);

  Task<RangeSet> bytes_of(Member& member, RangeSet runs);

  Volume& volume_;
  u32 shape_;
  Sequence after_;
  Sequence saved_;
  std::vector<StripeLocks::Guard> locks_;
  std::vector<Placement::SegmentPin> pins_;
  std::map<MemberId, RangeSet> runs_;
  size_t most_runs_ = 0;  // On one member.
  std::optional<Stripe> first_;
  Stripe end_;
  std::map<MemberId, RangeSet> cells_;  // The depths of all the strips of those stripes.
};

}  // namespace weft
