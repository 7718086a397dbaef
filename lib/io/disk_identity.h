// How a disk is known, whatever name the kernel has given it this time.
#pragma once

#include <string>

namespace weft {

// Each is empty where it is unknown, as all are for a file or a remote export.
struct DiskIdentity {
  std::string model{};
  std::string serial{};
  std::string by_id{};  // Its link in /dev/disk/by-id.
  // For comparing: equal for all paths to one disk or partition, and in every boot. Two that differ
  // are taken for two disks.
  std::string hardware_id{};

  bool operator==(const DiskIdentity&) const = default;
};

}  // namespace weft
