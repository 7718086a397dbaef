// /dev/weft: a link for each array, and beside it a record, such as .ublkb0, of the array that a
// kernel device may be served from. Like the devices, the folder lasts until the next boot.
//
// - A device without a record is never served again, so the record is erased before it is failed.
// - The daemon that serves a device holds the lock on its record.
// - udev imports the record, which is how systemd learns of the link.
//
// Everything here may block.
#pragma once

#include <string>
#include <vector>

#include "lib/base/result.h"
#include "lib/kernel/device_id.h"
#include "lib/runtime/fd.h"

namespace weft::kernel {

struct DeviceRecord {
  DeviceId device;
  std::string array;
  std::string uuid;
};

std::string link_of(const std::string& array);

// Whether this process may manage records, and any device has been made since boot.
bool records_in_reach();
// Must precede the making of a device.
Status make_records_folder();

std::vector<DeviceRecord> records_of(const std::string& array);
// kBusy if a daemon serves the device.
Result<Fd> lock_record(const DeviceRecord& record, Duration patience);
// Returns the lock.
Result<Fd> write_record(const DeviceRecord& record);
// Has the kernel read the partition table now, and not at some time when no daemon answers.
Status scan_partitions(DeviceId device);
// Makes the link, and has udev look at the device and its partitions.
Status publish(const DeviceRecord& record);
// Removes the record and the link.
Status erase_record(const DeviceRecord& record);
// Call it last: udev opens the device, and one that is half removed logs I/O errors.
void tell_udev_of_removal(DeviceId device);

}  // namespace weft::kernel
