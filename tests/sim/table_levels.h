// Where the levels of a member's table lie, worked out from the format's description.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "lib/store/areas.h"

namespace weft::sim {

class TableLevels {
 public:
  explicit TableLevels(const Areas& areas) {
    u64 pages = divide_up(areas.data_blocks, 341);
    ends_.push_back(pages);
    do {
      pages = divide_up(pages, 256);
      ends_.push_back(ends_.back() + pages);
    } while (pages > 1);
  }

  [[nodiscard]] size_t count() const { return ends_.size(); }
  // Of the page that a block of the member is a place for. The leaves are level 0.
  [[nodiscard]] std::optional<size_t> level_of(u64 block) const {
    const u64 first = Areas::table(0).value / kBlockSize;
    if (block < first || block >= first + 2 * ends_.back()) return std::nullopt;
    return std::ranges::upper_bound(ends_, (block - first) % ends_.back()) - ends_.begin();
  }

 private:
  std::vector<u64> ends_;  // The page after each level's last.
};

}  // namespace weft::sim
