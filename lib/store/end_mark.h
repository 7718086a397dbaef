// A block that tells recovery how far to read a member's journal.
//
// Records follow one another from the start of the journal without a gap. So where a mark is still
// whole, no record of the present journal lies on it or beyond it, whenever the mark was written.
// A mark that is missing or damaged only makes recovery read further.
#pragma once

#include "lib/runtime/buffer.h"
#include "lib/store/label.h"

namespace weft {

// The mark for this block of this member's journal. `secret` is the array's, so that a client
// cannot write one.
Buffer make_end_mark(u64 secret, const Uuid& member, u64 block);
bool is_end_mark(const u8* contents, u64 secret, const Uuid& member, u64 block);

// Where the mark belongs when `used` blocks are. It may be past the end, and then there is none.
u64 end_mark_after(u64 used, u64 journal_blocks);

}  // namespace weft
