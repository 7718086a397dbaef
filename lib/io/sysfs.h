// What the kernel tells of block devices. Nothing here opens one.
#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

#include "lib/base/units.h"

namespace weft {

std::string sysfs_folder(dev_t device);

// The first line of a file. Empty, or 0, if there is none.
std::string sysfs_text(const std::filesystem::path& file);
u64 sysfs_number(const std::filesystem::path& file);

bool is_partition(const std::filesystem::path& folder);
bool is_multipath_map(const std::filesystem::path& folder);
// The folders of the devices that a mapped device rests on, in order of name.
std::vector<std::filesystem::path> devices_under(const std::filesystem::path& folder);

// What a name leads to for now. It changes when another disk, medium or file takes the name.
struct DeviceStamp {
  bool operator==(const DeviceStamp&) const = default;
  [[nodiscard]] bool same_device(const DeviceStamp& other) const {
    return device == other.device && inode == other.inode && diskseq == other.diskseq;
  }

  dev_t device = 0;  // 0 unless it is a block device.
  u64 inode = 0;     // 0 if there is nothing.
  u64 diskseq = 0;
  u64 size = 0;
};

// It never waits for a block device, but may for the file system that `path` is on.
DeviceStamp stamp_of(const std::string& path);

}  // namespace weft
