// Decides what becomes of the journal's last batch, and makes that decision last.
//
// No later manifest proves this batch committed. Either the power failed while it was appended, and
// no client was told that it was durable; or it was committed, and has been damaged since. The two
// can look alike, so the choice is made for each lane, by what each way would cost:
//
// 1. A lane goes forward, to the new contents, unless that would lose data which going back keeps.
// 2. It never goes back if a saved table has one of its new entries: only a committed batch reaches
//    a table. New contents in place prove nothing, since the batch may restore an older version.
//    Nor does a high sequence number alone: a recovery that was cut gives one to earlier changes.
// 3. A direct update always goes forward. Its contents were flushed before its manifest.
// 4. A page that cannot be read proves nothing, but may be read later, and half of a lane that went
//    back would then return. So a page that may have one of its new entries is waited for. If the
//    page is given up, as for any change that is replayed, that block becomes an erasure.
//
// Take a write of d0 and P in raid5. "Found" means that it verifies, in the journal or in place,
// and the old d0 and P are readable.
//
//     new d0     new P      d1          going forward                  so the lane goes
//     found      found      any         loses nothing more             forward
//     found      missing    readable    P is computed from d0 and d1   forward
//     missing    found      readable    d0 is computed from P and d1   forward
//     missing    missing    readable    loses d0                       back
//     found      missing    dead        loses d1, which old P keeps    back
//
// Going back is possible because nothing of an uncommitted batch was written in place. If the batch
// was committed and partly written, the old contents do not verify, going back keeps nothing, and
// rule 1 sends the lane forward.
//
// What goes forward is made whole in the journal, and flushed, before anything is written in place.
// So after another power failure the next recovery decides the same.
#pragma once

#include <map>
#include <set>

#include "lib/array/volume/volume.h"

namespace weft {

struct LastBatch {
  const Manifest& manifest;
  ConstBytes encoded;
  const std::map<const Member*, Sequence>& newest_held;  // The newest manifest on each member.
};

struct BatchDecision {
  u64 dropped_blocks = 0;
  std::set<ArrayBlock> unstored{};  // Logged blocks that it was to settle, and does not hold.
  // False if a block that the decision relied on could not be read again: decide anew.
  bool stable = true;
};

// On entry, each Member::replays has the newest change to each block from the earlier batches. This
// adds the last batch's changes that go forward.
Task<Result<BatchDecision>> decide_last_batch(Volume& volume, const LastBatch& batch);

}  // namespace weft
