// Where a member's bytes really lie, to catch one that is named twice.
#pragma once

#include <string>
#include <vector>

#include "lib/base/result.h"

namespace weft {

struct BackingRange {
  [[nodiscard]] bool overlaps(const BackingRange& other) const;

  // Names for the file, whole disk or export at the bottom. A host may have several addresses.
  std::vector<std::string> bases{};
  u64 begin = 0;
  u64 end = ~u64{0};
};

// Sees through links, partitions, loop devices, the paths of a multipath disk and host names,
// without opening the member. A file that does not exist yet is known by its folder and name. It
// may block on the name service.
Result<BackingRange> backing_range_of(const std::string& member);

// kInvalid, naming both, if two of `members` overlap.
Status check_distinct(const std::vector<std::string>& members);

// Whether a loop device over this file is mounted or otherwise claimed.
bool held_through_loop_device(const std::string& path);

}  // namespace weft
