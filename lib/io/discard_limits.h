// Which ranges a file or a block device can give back.
#pragma once

#include <filesystem>
#include <utility>

#include "lib/base/units.h"

namespace weft {

struct DiscardLimits {
  // `folder` is the device's in sysfs.
  static DiscardLimits of_device(const std::filesystem::path& folder);

  // The part of [first, end) that consists of whole units. Both ends are equal if there is none.
  [[nodiscard]] std::pair<u64, u64> whole_units(u64 first, u64 end) const;

  u64 granularity = 0;  // The size of a unit; 0 if it takes no discards.
  u64 alignment = 0;    // Where the first whole unit begins.
};

}  // namespace weft
