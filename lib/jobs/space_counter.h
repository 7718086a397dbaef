// How much of an array is allocated. Nothing stores that, so it is counted from the tables, a
// region at a time, and a region is counted again only after it has been written to.
//
// Counting a full array would read every table. So beyond a budget, a region is sampled instead.
#pragma once

#include <array>
#include <bitset>
#include <optional>

#include "lib/array/device/array_device.h"

namespace weft {

class SpaceCounter {
 public:
  explicit SpaceCounter(ArrayDevice& device);

  // Starts a count if one is due, and waits a little for it.
  Task<> refresh();
  // Must finish before it is destroyed.
  Task<> stop();
  // Unset until the first count has ended.
  [[nodiscard]] std::optional<u64> used() const { return used_; }

 private:
  static constexpr size_t kRegions = 64;

  [[nodiscard]] u64 region_size() const;
  Task<> count();
  Task<Result<std::pair<u64, u64>>> allocated_and_covered(Range range);
  Task<Result<u64>> count_region(Range rest);
  Task<Result<u64>> sample(Range range);

  ArrayDevice& device_;
  u64 size_ = 0;  // Of the array, as the regions divide it.
  std::array<u64, kRegions> counts_{};
  std::bitset<kRegions> changed_;
  std::optional<u64> used_;
  u64 calls_left_ = 0;
  Instant rest_until_{};
  bool stopping_ = false;
  Group counting_;
  Signal counted_;
  Signal stop_asked_;
};

}  // namespace weft
