// Brings a volume that has just been activated to a consistent state, by replaying its journal.
//
// 1. Every batch but the last is committed. The newest change to each block wins; one whose
//    contents are nowhere to be found leaves an erasure, never the block's old contents.
// 2. The last batch may be torn: see last_batch.h. It is decided before any write in place.
// 3. A block that is right already is never rewritten, since it may be the only copy.
// 4. Before all that, the members are flushed and the missing ones are marked in the labels.
// 5. What recovery cannot read is gone with the journal, so it waits for read errors to pass.
#pragma once

#include "lib/array/volume/volume.h"

namespace weft {

// With all excluded, and the members just activated. A read-only volume is left reading through the
// journal; a writable one ends with a checkpoint. `force` goes on past a hole in the journal.
Task<Status> recover(Volume& volume, bool scan, bool force);

}  // namespace weft
