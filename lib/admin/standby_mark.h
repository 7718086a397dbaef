// The block that tells a standby disk from every other disk.
//
// One copy is the disk's first block, which most programs that take a disk over write to, and so do
// the labels when it joins. The other is its last block, which no member uses: it shows whose the
// labels were, if a crash came before the array had recorded them.
#pragma once

#include <string>

#include "lib/io/disk.h"

namespace weft {

struct StandbyMark {
  std::string id;
  std::string array_name;  // When it was marked. Only for messages.
};

enum class MarkCopy : u8 { kFirst, kLast };

// kNotFound unless the whole block is as it was written, on a disk of this size.
Task<Result<StandbyMark>> read_standby_mark(DiskPtr disk, MarkCopy copy = MarkCopy::kFirst);
// These two write both copies, and flush.
Task<Status> write_standby_mark(DiskPtr disk, StandbyMark mark);
Task<Status> erase_standby_mark(DiskPtr disk);

}  // namespace weft
