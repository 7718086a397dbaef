// The search for base permutations.
//
// When a base is developed by a group, two slots share as many stripes as there are pairs within
// the pattern's stripes whose difference is theirs. So a layout is balanced when every difference
// but 0 is equally common.
#pragma once

#include <vector>

#include "lib/base/random.h"
#include "lib/layout/arrangement.h"

namespace weft {

// Adds bases one at a time, each making up for the unevenness of those before it. So every prefix
// of the list is well balanced too.
class DifferenceSearch {
 public:
  // `sums` is the group's table. The first spec.spares columns are spare.
  DifferenceSearch(const LayoutSpec& spec, const Pattern& pattern, const Permutations& sums);

  // Takes at most `steps` trial swaps, of about spec.members operations each.
  void add_base(u32 steps);

  [[nodiscard]] const Permutations& bases() const { return bases_; }
  [[nodiscard]] u32 count() const { return static_cast<u32>(bases_.size() / members_); }
  // The busiest survivor of a failure over the mean: for reads, and with the writes to spare 0.
  [[nodiscard]] double read_imbalance() const;
  [[nodiscard]] double rebuild_imbalance() const;

 private:
  [[nodiscard]] Permutations start();
  // Exchanges two columns' slots. Returns the sum of the squares of the new tally.
  u64 swap(Permutations& base, u32 a, u32 b, std::vector<int>& tally) const;
  [[nodiscard]] u8 difference(u32 a, u32 b) const { return differences_[a * members_ + b]; }

  u32 members_;
  u32 spares_;
  u32 rows_;
  std::vector<u8> differences_;
  std::vector<int> shared_;  // For each pair of columns, the stripes that lie on both.
  std::vector<int> tally_;   // For each difference, over pairs taken in one order only.
  std::vector<int> writes_;  // For each difference.
  Permutations bases_;
  Random random_{1};
};

}  // namespace weft
