// The kernel devices that bear an array's name while no daemon serves them. All of it blocks.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "lib/kernel/records.h"

namespace weft::kernel {

// A device that may be served again, with the lock on its record.
struct WaitingDevice {
  DeviceRecord record;
  Fd lock;
};

// Also clears away the rest: records without a device, and devices without a record, which were
// half made or have been failed. kBusy if a daemon serves the device.
Result<std::optional<WaitingDevice>> find_waiting(const std::string& array);

// Its users, if any, get I/O errors from now on.
Status remove_waiting(const DeviceRecord& record);

}  // namespace weft::kernel

namespace weft {

// The path of the device that waits for the array's next daemon.
std::optional<std::string> waiting_device(const std::string& name);
// Whether a daemon serves a device of that name. One that has just been killed does not.
bool device_is_served(const std::string& name);
// Removes the device that waits, if there is one. kBusy while it is in use, unless `force`.
Status remove_waiting_device(const std::string& name, bool force);

// Whether a block device, by its name in /sys/class/block, is the array's own, a partition of it
// or stacked on it. A search for members must not open those: they wait for the one who searches.
bool rests_on_array(const std::string& name, std::string_view block_device);

}  // namespace weft
