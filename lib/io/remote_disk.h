// An NBD export as a Disk.
#pragma once

#include "lib/io/disk.h"
#include "lib/io/disk_options.h"

namespace weft {

// One connection, for the life of the object: a server that comes back may have lost unflushed
// writes, so after any disconnection or timeout the disk is kGone and must be opened anew.
// Opening takes at most the timeout or ten seconds, besides the name service.
Task<Result<DiskPtr>> open_remote_disk(std::string uri, DiskOptions options);

}  // namespace weft
