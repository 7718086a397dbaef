// Opens a volume: replays the journal, and decides the fate of its last batch.
//
// 1. Every batch but the last is committed. The newest change to each block wins; one whose
//    contents are nowhere to be found leaves an erasure, never the block's old contents.
// 2. The last batch may be torn. Each lane of it goes forward unless that would lose data which
//    going back keeps; and it never goes back once there is evidence that it was committed.
// 3. What goes forward is made whole in the journal, and flushed, before anything is written in
//    place. A block that is right already is never rewritten, since it may be the only copy.
//    If it cannot be made whole after all, the decision is made again.
// 4. Before all that, the members are flushed and the missing ones are marked in the labels.
// 5. What recovery cannot read is gone with the journal, so it waits for read errors to pass.
#pragma once

#include "lib/array/volume/volume.h"

namespace weft {

// With all excluded, and the members just adopted. A read-only volume is left reading through the
// journal; a writable one ends with a checkpoint. `force` goes on past a hole in the journal.
Task<Status> recover(Volume& volume, bool scan, bool force);

}  // namespace weft
