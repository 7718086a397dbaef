// A file or a block device as a Disk.
#pragma once

#include "lib/io/disk.h"
#include "lib/io/disk_options.h"

namespace weft {

// The size is rounded down to whole blocks, and fixed from then on. A file that is deleted keeps
// working; one that is cut short, is offline or times out is kGone. A failed flush returns its own
// error, and all later calls kGone, because the kernel reports lost writes only once.
Task<Result<DiskPtr>> open_file_disk(std::string path, DiskOptions options);

}  // namespace weft
