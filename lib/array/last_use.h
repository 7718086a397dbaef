// What a machine remembers of an array, so that it can tell the array's disks from copies of them.
#pragma once

#include <string>
#include <vector>

#include "lib/array/report.h"

namespace weft {

struct UsedDisk {
  std::string member_uuid;
  std::string path;
  std::string hardware_id;
  bool operator==(const UsedDisk&) const = default;
};

struct LastUse {
  // The report is of a running array that is writable.
  static LastUse of(const Report& report) {
    LastUse use{.uuid = report.uuid,
                .activation = report.activation,
                .activated_after = report.activated_after};
    for (const MemberReport& member : report.members)
      use.disks.push_back({member.uuid, member.path, member.disk.hardware_id});
    return use;
  }
  bool operator==(const LastUse&) const = default;

  std::string uuid{};  // Of the array. Empty if nothing is remembered.
  u64 activation = 0;
  u64 activated_after = 0;
  std::vector<UsedDisk> disks{};
};

// Which of the arrays on some disks is meant, and which of its copies.
struct ArrayChoice {
  std::string name;
  std::string uuid{};  // Empty if any array of that name will do.
  LastUse last_use{};
  bool named = false;  // The operator named the disks, so they may be a copy.
};

}  // namespace weft
