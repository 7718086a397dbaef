// The one form that every family of layouts takes, before tiling.
//
// Members are cut into bands of equal height. Every band holds the same pattern of stripes on
// columns, and has its own permutation from columns to slots:
//
//   pattern (column 0 is spare)     band 0: 0 1 2 4 3 6 5     band 1: 1 2 3 5 4 0 6
//   S a a A b b B                   S a a b A B b             d S c c d C D
//
// Invariants: no two strips or spare cells of a pattern share a spot. A stripe's strips lie on
// distinct columns, none of which holds a spare cell of their lines, and those lines have their
// spare cells on the same columns. A line serves at most one strip of each column.
#pragma once

#include <span>
#include <vector>

#include "lib/layout/spec.h"

namespace weft {

inline constexpr u64 kMaxPatternStrips = u64{1} << 22;

struct Spot {
  u32 column : 8;
  u32 row : 24;
};

struct Pattern {
  u32 rows = 0;
  std::vector<Spot> strips;  // `width` for each stripe.
  // A line is one cell of each spare, and the strips that may move there. If these are empty, each
  // row is a line and spare i is column i.
  std::vector<u32> lines;    // For each strip.
  std::vector<Spot> spares;  // `spares` for each line.

  void add(u32 column, u32 row);
};

// Permutations of 0..members-1, one after another.
using Permutations = std::vector<u8>;

struct Arrangement {
  Pattern pattern;
  // Band (b * shift count + s) * copies + c puts column x on slot shifts[s][bases[b][x]], with
  // the check strips moved c places down the stripe.
  Permutations bases;
  Permutations shifts;
  u32 copies = 1;

  // Derives the rest. Empty `bases` or `shifts` become the identity.
  void finish(const LayoutSpec& spec);

  void place(u64 stripe, const Sparing& sparing, std::span<Cell> cells) const;
  [[nodiscard]] u64 first_row(u64 stripe) const;
  [[nodiscard]] u64 end_row(u64 stripe) const;

  [[nodiscard]] u64 band_stripes() const { return first_.size(); }
  [[nodiscard]] u64 period_stripes() const { return bands_ * band_stripes(); }
  [[nodiscard]] u64 period_rows() const { return bands_ * pattern.rows; }
  [[nodiscard]] u32 disorder() const { return disorder_; }
  // Whether a period can be walked in a fraction of a second.
  [[nodiscard]] bool enumerable() const { return period_stripes() * width_ <= u64{1} << 25; }

 private:
  [[nodiscard]] Spot spare(size_t strip, u32 index) const;

  u32 members_ = 0;
  u32 width_ = 0;
  u32 parity_ = 0;
  u32 spares_ = 0;
  u64 bands_ = 0;
  u32 disorder_ = 0;
  std::vector<u32> first_;  // For each stripe of the pattern, the bounds within its band.
  std::vector<u32> end_;
};

// Stripes laid end to end along the columns that are not spare, until they fill a row exactly.
Pattern wrapped_rows(const LayoutSpec& spec);

// Builds a pattern by putting each strip in its column's next free row.
class Stacker {
 public:
  explicit Stacker(u32 columns) : heights_(columns) {}

  void add(u32 column) { pattern_.add(column, heights_[column]++); }
  // Adds strips, and just enough lines on the `spares` columns to take those of any one column.
  void add_with_spares(ConstBytes columns, ConstBytes spares);
  // Leaves every free cell above `row` unused.
  void skip_to(u32 row);

  [[nodiscard]] u32 height(u32 column) const { return heights_[column]; }
  [[nodiscard]] u32 rows() const { return pattern_.rows; }
  [[nodiscard]] Pattern take() { return std::move(pattern_); }

 private:
  Pattern pattern_;
  std::vector<u32> heights_;
};

Permutations identity(u32 members);
// For each s, the addition of s * step modulo `members`.
Permutations rotations(u32 members, u32 step = 1);
// Rotations if there are spares to distribute, otherwise none.
Permutations spare_rotations(const LayoutSpec& spec);
// Whether `values` is one or more lists of `size` distinct numbers below `bound`.
bool distinct_lists(ConstBytes values, u32 size, u32 bound);

}  // namespace weft
