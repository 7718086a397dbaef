// Learning a block device's identity from sysfs and udev.
#pragma once

#include <filesystem>
#include <string>

#include "lib/base/units.h"
#include "lib/io/disk_identity.h"

namespace weft {

// Nothing for what is no block device. Like the rest, it may block: virtio asks the disk itself.
DiskIdentity identify_path(const std::string& path);

// Each of these takes the device's folder in sysfs.

// hardware_id comes from sysfs alone, so it does not depend on how far udev has come.
DiskIdentity identify_device(const std::filesystem::path& folder);

// A name that no other disk has, and all paths to this one share. Empty if it has none.
std::string wwid_of(const std::filesystem::path& folder);

// Gives a running udev that long to make the links of a device that has just arrived.
void await_udev(const std::filesystem::path& folder, Duration patience);

}  // namespace weft
