// A disk that held something else.
#pragma once

#include "lib/io/disk.h"

namespace weft {

// Before the first write it zeroes the first and last MiB, so that nothing mistakes the member for
// the file system or partitioned disk that it was. A command that is refused leaves it untouched.
DiskPtr cleared_at_first_write(DiskPtr disk);

}  // namespace weft
