// Opening a member by its path or URI. It all needs this thread's Ring.
#pragma once

#include <string>

#include "lib/io/disk.h"
#include "lib/io/disk_options.h"
#include "lib/io/uri.h"

namespace weft {

// Never blocks the loop. Errors name the member: kNotFound, kBusy if it is in use, kPermission,
// kGone if it is unreachable, kInvalid or kUnsupported if it cannot serve as a member.
Task<Result<DiskPtr>> open_disk(std::string member, DiskOptions options);

}  // namespace weft
