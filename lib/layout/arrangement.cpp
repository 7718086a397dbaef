#include "lib/layout/arrangement.h"
#include "lib/base/check.h"

#include <algorithm>
#include <bitset>
#include <numeric>

namespace weft {
namespace {

Spot spot_at(u32 column, u32 row) { return {.column = column & 0xff, .row = row & 0xffffff}; }

// Where a strip stands in the pattern's stripe when the checks begin at `checks`: they may wrap
// around, and the data fills what they leave, in order.
u32 position(u32 strip, u32 checks, u32 width, u32 parity) {
  const u32 data = width - parity;
  if (strip >= data) return (checks + strip - data) % width;
  if (checks > data) return strip + checks - data;
  return strip < checks ? strip : strip + parity;
}

}  // namespace

void Pattern::add(u32 column, u32 row) {
  strips.push_back(spot_at(column, row));
  rows = std::max(rows, row + 1);
}

void Arrangement::finish(const LayoutSpec& spec) {
  members_ = spec.members;
  width_ = spec.width;
  parity_ = spec.parity;
  spares_ = spec.spares;
  if (bases.empty()) bases = identity(members_);
  if (shifts.empty()) shifts = identity(members_);
  bands_ = u64{copies} * (bases.size() / members_) * (shifts.size() / members_);

  const size_t stripes = pattern.strips.size() / width_;
  WEFT_CHECK(stripes > 0);
  first_.assign(stripes, pattern.rows);
  end_.assign(stripes + 1, 0);
  for (size_t strip = 0; strip < pattern.strips.size(); ++strip) {
    const size_t stripe = strip / width_;
    const auto include = [&](Spot spot) {
      first_[stripe] = std::min<u32>(first_[stripe], spot.row);
      end_[stripe + 1] = std::max({end_[stripe], end_[stripe + 1], spot.row + 1U});
    };
    include(pattern.strips[strip]);
    for (u32 i = 0; i < spares_ && !pattern.lines.empty(); ++i) include(spare(strip, i));
  }
  for (size_t stripe = stripes; stripe-- > 0;) {
    if (stripe + 1 < stripes) first_[stripe] = std::min(first_[stripe], first_[stripe + 1]);
    disorder_ = std::max(disorder_, end_[stripe + 1] - first_[stripe]);
  }
}

Spot Arrangement::spare(size_t strip, u32 index) const {
  if (pattern.lines.empty()) return spot_at(index, pattern.strips[strip].row);
  return pattern.spares[size_t{pattern.lines[strip]} * spares_ + index];
}

void Arrangement::place(u64 stripe, const Sparing& sparing, std::span<Cell> cells) const {
  WEFT_CHECK(cells.size() == width_ && sparing.size() <= spares_);
  const u64 band = stripe / band_stripes();
  const size_t start = stripe % band_stripes() * width_;
  const auto turn = static_cast<u32>(band % bands_);
  const auto shift_count = static_cast<u32>(shifts.size() / members_);
  const u8* shift = &shifts[size_t{turn / copies % shift_count} * members_];
  const u8* base = &bases[size_t{turn / copies / shift_count} * members_];
  const u32 copy = turn % copies;
  const u32 checks = copy == 0 ? 0 : (width_ - parity_) * (copy + 1) % width_;

  for (u32 i = 0; i < width_; ++i) {
    const size_t strip = start + (copy == 0 ? i : position(i, checks, width_, parity_));
    Spot spot = pattern.strips[strip];
    Slot slot(shift[base[spot.column]]);
    // The chain ends: a spare is entered from one slot only, and the strip did not start in one.
    for (size_t moves = 0;; ++moves) {
      const auto holder = std::ranges::find(sparing, std::optional(slot));
      if (holder == sparing.end()) break;
      WEFT_CHECK(moves < sparing.size());
      spot = spare(strip, static_cast<u32>(holder - sparing.begin()));
      slot = Slot(shift[base[spot.column]]);
    }
    cells[i] = {slot, Row(band * pattern.rows + spot.row)};
  }
}

u64 Arrangement::first_row(u64 stripe) const {
  return stripe / band_stripes() * pattern.rows + first_[stripe % band_stripes()];
}

u64 Arrangement::end_row(u64 stripe) const {
  return stripe / band_stripes() * pattern.rows + end_[stripe % band_stripes()];
}

Pattern wrapped_rows(const LayoutSpec& spec) {
  const u32 columns = spec.members - spec.spares;
  Pattern pattern;
  for (u32 i = 0; i < std::lcm(columns, spec.width); ++i) {
    pattern.add(spec.spares + i % columns, i / columns);
  }
  return pattern;
}

void Stacker::add_with_spares(ConstBytes columns, ConstBytes spares) {
  std::vector<u32> uses(heights_.size());
  for (const u8 column : columns) {
    add(column);
    if (spares.empty()) continue;
    pattern_.lines.push_back(static_cast<u32>(pattern_.spares.size() / spares.size()) +
                             uses[column]++);
  }
  for (u32 lines = std::ranges::max(uses); lines > 0; --lines) {
    for (const u8 column : spares) {
      pattern_.spares.push_back(spot_at(column, heights_[column]++));
      pattern_.rows = std::max(pattern_.rows, heights_[column]);
    }
  }
}

void Stacker::skip_to(u32 row) {
  for (u32& height : heights_) height = std::max(height, row);
}

Permutations identity(u32 members) {
  Permutations result(members);
  std::iota(result.begin(), result.end(), u8{0});
  return result;
}

Permutations rotations(u32 members, u32 step) {
  Permutations result;
  for (u32 shift = 0; shift < members; ++shift) {
    for (u32 x = 0; x < members; ++x) {
      result.push_back(static_cast<u8>((x + shift * step) % members));
    }
  }
  return result;
}

Permutations spare_rotations(const LayoutSpec& spec) {
  return spec.spares > 0 ? rotations(spec.members) : Permutations{};
}

bool distinct_lists(ConstBytes values, u32 size, u32 bound) {
  if (values.empty() || size == 0 || values.size() % size != 0) return false;
  std::bitset<256> seen;
  for (size_t i = 0; i < values.size(); ++i) {
    if (i % size == 0) seen.reset();
    if (values[i] >= bound || seen[values[i]]) return false;
    seen.set(values[i]);
  }
  return true;
}

}  // namespace weft
