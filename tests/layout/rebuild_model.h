// A rebuild counted stripe by stripe: the model for balance_of(), which takes short cuts.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "lib/layout/balance.h"

namespace weft {

// The rebuild of `count` stripes from `first` on.
inline RebuildLoad rebuild_load(const Layout& layout, Stripe first, u64 count) {
  const LayoutSpec& spec = layout.spec();
  // By the failed slot, then the survivor.
  std::vector<std::vector<double>> shared(spec.members, std::vector<double>(spec.members));
  std::vector<std::vector<double>> moved = shared;
  std::vector<Cell> cells(spec.width);
  std::vector<Cell> spared(spec.width);
  for (Stripe stripe = first; stripe < first + count; ++stripe) {
    layout.place(stripe, {}, cells);
    for (u32 strip = 0; strip < spec.width; ++strip) {
      const Slot failed = cells[strip].slot;
      for (const Cell& other : cells) {
        if (other.slot != failed) ++shared[failed.value][other.slot.value];
      }
      if (spec.spares == 0) continue;
      layout.place(stripe, {failed}, spared);
      ++moved[failed.value][spared[strip].slot.value];
    }
  }

  const auto rows = static_cast<double>(layout.end_row(first + count) - layout.first_row(first));
  const double needed = (spec.width - spec.parity) / std::max(spec.width - 1.0, 1.0);
  const auto most_over_mean = [&](const std::vector<double>& loads) {
    return std::ranges::max(loads) * (spec.members - 1) /
           std::accumulate(loads.begin(), loads.end(), 0.0);
  };
  RebuildLoad load;
  for (u32 failed = 0; failed < spec.members; ++failed) {
    if (std::ranges::max(shared[failed]) == 0) continue;
    for (u32 other = 0; other < spec.members; ++other) {
      moved[failed][other] += shared[failed][other] * needed;
    }
    load.imbalance = std::max(load.imbalance, most_over_mean(shared[failed]));
    load.moved_imbalance = std::max(load.moved_imbalance, most_over_mean(moved[failed]));
    load.busiest = std::max(load.busiest, std::ranges::max(moved[failed]) / rows);
  }
  return load;
}

}  // namespace weft
