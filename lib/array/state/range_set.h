// A bounded set of byte ranges. When it is full the two closest merge, so it may hold too much
// but never too little.
#pragma once

#include <vector>

#include "lib/array/report.h"

namespace weft {

class RangeSet {
 public:
  static constexpr size_t kMaxRanges = 512;

  RangeSet() = default;
  explicit RangeSet(size_t most) : most_(most) {}

  // Each returns whether the set changed.
  bool add(Range range);
  bool remove(Range range);

  [[nodiscard]] bool overlaps(Range range) const;
  [[nodiscard]] bool empty() const { return ranges_.empty(); }
  [[nodiscard]] u64 total() const;
  // Ascending, and apart from each other.
  [[nodiscard]] const std::vector<Range>& ranges() const { return ranges_; }

 private:
  void bound();

  std::vector<Range> ranges_;
  size_t most_ = kMaxRanges;
};

}  // namespace weft
