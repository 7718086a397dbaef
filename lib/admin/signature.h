// What a disk holds, as far as libblkid and Weft's own labels tell. All need this thread's Ring.
#pragma once

#include <string>

#include "lib/array/offline.h"

namespace weft {

// For a disk that is to become a member. Such as "a file system of type ext4"; empty if nothing.
Task<Result<std::string>> find_signature(DiskPtr disk, Duration timeout);
// The same, by libblkid alone, within the first and the last MiB.
Task<Result<std::string>> find_signature_at_ends(DiskPtr disk);

// For a disk with a Weft label, since few programs erase that when they take a disk over.
// kRefused, with the remedies, if it holds something else as well.
Task<Status> check_not_reused(DiskPtr disk, const Examination& label);

}  // namespace weft
