// Finding a standby disk by its mark, under any name. It needs this thread's Ring.
#pragma once

#include <string>

#include "lib/admin/standby_report.h"
#include "lib/io/disk.h"
#include "lib/io/disk_options.h"

namespace weft {

// Shows that `disk` is this standby disk of the array, and holds nothing else. It only reads. Gives
// the member's UUID if it has been labelled to join the array, and else an empty string.
Task<Result<std::string>> verify_standby(DiskPtr disk, StandbyReport standby,
                                         std::string array_uuid);

struct FoundStandby {
  std::string path;
  std::string member_uuid;  // As verify_standby() gives it.
};

// Looks where it was last seen, and with `scan` then at the machine's disks. It claims none.
Task<Result<FoundStandby>> find_standby(StandbyReport standby, std::string array_uuid,
                                        DiskOptions options, bool scan);

// Verifies it, and then takes off its marks and any labels.
Task<Status> wipe_standby(DiskPtr disk, StandbyReport standby, std::string array_uuid);

}  // namespace weft
