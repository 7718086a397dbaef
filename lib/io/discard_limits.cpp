#include "lib/io/discard_limits.h"

#include <algorithm>

#include "lib/io/sysfs.h"

namespace weft {

// The kernel itself splits a discard that is longer than the device takes.
DiscardLimits DiscardLimits::of_device(const std::filesystem::path& folder) {
  const std::filesystem::path queue = (is_partition(folder) ? folder / ".." : folder) / "queue";
  if (sysfs_number(queue / "discard_max_bytes") == 0) return {};
  const u64 granularity = std::max<u64>(sysfs_number(queue / "discard_granularity"), kSectorSize);
  return {granularity, sysfs_number(folder / "discard_alignment") % granularity};
}

std::pair<u64, u64> DiscardLimits::whole_units(u64 first, u64 end) const {
  if (granularity == 0 || end < alignment) return {first, first};
  const u64 from = alignment + round_up(first - std::min(first, alignment), granularity);
  const u64 to = alignment + round_down(end - alignment, granularity);
  return {from, std::max(from, to)};
}

}  // namespace weft
