// What a disk holds already.
#pragma once

#include <string>

#include "lib/io/disk.h"

namespace weft {

// Such as "a file system of type ext4" or "the label of array tank".
// Empty if nothing is recognised.
Task<Result<std::string>> find_signature(DiskPtr disk);

}  // namespace weft
