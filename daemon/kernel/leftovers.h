// The kernel devices that bear an array's name while no daemon serves them. All of it blocks.
#pragma once

#include <optional>
#include <string>

#include "daemon/kernel/records.h"

namespace weft::kernel {

// A device that may be served again, with the lock on its record.
struct Waiting {
  Record record;
  Fd lock;
};

// Also clears away the rest: records without a device, and devices without a record, which were
// half made or have been failed. kBusy if a daemon serves the device.
Result<std::optional<Waiting>> find_waiting(const std::string& array);

// Its users, if any, get I/O errors from now on.
Status remove_waiting(const Record& record);

}  // namespace weft::kernel
