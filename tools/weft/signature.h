// What a disk holds already.
#pragma once

#include <string>

#include "lib/io/disk.h"

namespace weft {

// Such as "an ext4 file system" or "a member of array tank"; empty if nothing is recognised.
Task<Result<std::string>> find_signature(DiskPtr disk);

}  // namespace weft
