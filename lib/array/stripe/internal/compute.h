// Runs the plans of an operation whose operands are in memory.
#pragma once

#include <vector>

#include "lib/array/stripe/internal/work.h"

namespace weft {

// New contents for one block. They last as long as the StripeWork.
struct Computed {
  const u8* contents = nullptr;  // Null if there are none.
  Checksum checksum;
};

// What is to be stored. The data that was wanted has gone to its places.
class Solution {
 public:
  // Data that cannot be computed comes back poisoned.
  static Task<Solution> compute(StripeWork& work);

  [[nodiscard]] Computed at(u32 position, u32 lane) const {
    return results_.empty() ? Computed() : results_[blocks_->index(position, lane)];
  }
  [[nodiscard]] bool has_blocks_to_store() const { return !results_.empty(); }
  // The lanes in which something was computed whose checksum is known to be another.
  [[nodiscard]] Bits contradicted_lanes(const LaneRequests& requests) const;
  // The blocks to store, by position and then lane. Zeros over zeros are left out.
  [[nodiscard]] std::vector<Change> changes(const LaneRequests& requests) const;

 private:
  explicit Solution(const StripeBlocks& blocks) : blocks_(&blocks) {}

  void compute_lane(const StripeWork& work, u32 lane, u8* scratch, size_t stride);
  [[nodiscard]] bool is_contradicted(const LaneRequests& requests, u32 lane) const;
  [[nodiscard]] Bits changed_lanes(const LaneRequests& requests) const;

  const StripeBlocks* blocks_;
  std::vector<Computed> results_;  // Empty if there are none.
};

}  // namespace weft
