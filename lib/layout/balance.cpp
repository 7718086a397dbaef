#include "lib/layout/balance.h"

#include <algorithm>
#include <utility>

#include "lib/layout/arrangement.h"

namespace weft {
namespace {

constexpr u64 kMostPairs = 200'000'000;  // For second_rebuild_load() to count.
constexpr u64 kMostStarts = 1 << 18;

// A count for each failed slot and each other slot.
class Pairs {
 public:
  explicit Pairs(u32 members) : members_(members), counts_(size_t{members} * members) {}

  u64& at(u32 failed, u32 other) { return counts_[failed * members_ + other]; }
  [[nodiscard]] u64 at(u32 failed, u32 other) const { return counts_[failed * members_ + other]; }

  void add_stripe(std::span<const Cell> cells, u64 times = 1) {
    for (const Cell& a : cells) {
      for (const Cell& b : cells) at(a.slot.value, b.slot.value) += times;
    }
  }

  // The sum of these counts under each of the permutations.
  [[nodiscard]] Pairs under(const Permutations& permutations) const {
    Pairs sum(members_);
    for (size_t start = 0; start < permutations.size(); start += members_) {
      const u8* to = &permutations[start];
      for (u32 a = 0; a < members_; ++a) {
        for (u32 b = 0; b < members_; ++b) sum.at(to[a], to[b]) += at(a, b);
      }
    }
    return sum;
  }

 private:
  u32 members_;
  std::vector<u64> counts_;
};

// Counts the writes of a stripe's strips to the last spare of `sparing`, which is free. They all
// go to one slot. Overwrites `cells`.
void add_writes(const auto& place, Sparing& sparing, std::vector<Cell>& cells, Pairs& writes,
                u64 times = 1) {
  const std::vector<Cell> before = cells;
  sparing.back() = cells[0].slot;
  place(sparing, cells);
  sparing.back().reset();
  for (const Cell& cell : before) writes.at(cell.slot.value, cells[0].slot.value) += times;
}

// The worst failure of any slot but `gone`, which is no survivor either.
RebuildLoad worst_failure(const LayoutSpec& spec, const Pairs& shared, const Pairs& writes,
                          double rows, std::optional<u32> gone = {}) {
  const double needed = (spec.width - spec.parity) / std::max(spec.width - 1.0, 1.0);
  const double survivors = spec.members - (gone ? 2 : 1);
  RebuildLoad load;
  for (u32 failed = 0; failed < spec.members; ++failed) {
    double total_shared = 0;
    double total_moved = 0;
    double most_shared = 0;
    double most_moved = 0;
    for (u32 other = 0; other < spec.members && failed != gone; ++other) {
      if (other == failed || other == gone) continue;
      const auto stripes = static_cast<double>(shared.at(failed, other));
      const double moved = stripes * needed + static_cast<double>(writes.at(failed, other));
      total_shared += stripes;
      total_moved += moved;
      most_shared = std::max(most_shared, stripes);
      most_moved = std::max(most_moved, moved);
    }
    if (total_shared == 0) continue;
    load.imbalance = std::max(load.imbalance, most_shared * survivors / total_shared);
    load.moved_imbalance = std::max(load.moved_imbalance, most_moved * survivors / total_moved);
    load.busiest = std::max(load.busiest, most_moved / rows);
  }
  return load;
}

void widen(std::optional<Extremes>& extremes, u64 value) {
  const Extremes so_far = extremes.value_or(Extremes{value, value});
  extremes = {std::min(so_far.least, value), std::max(so_far.most, value)};
}

// Counts for a period. Those of one slot lie on the diagonal.
struct Counts {
  Pairs shared;
  Pairs writes;
  Pairs checks;
  Pairs spares;
};

// Counts the pattern alone, then adds that up under the bases, and the sum under the shifts.
Counts count_period(const Layout& layout) {
  const LayoutSpec& spec = layout.spec();
  Arrangement plain = layout.arrangement();
  const Permutations bases = std::exchange(plain.bases, {});
  const Permutations shifts = std::exchange(plain.shifts, {});
  plain.finish(spec);

  const Pairs zero(spec.members);
  Counts counts{zero, zero, zero, zero};
  std::vector<Cell> cells(spec.width);
  Sparing first_spare(1);
  for (u64 stripe = 0; stripe < plain.period_stripes(); ++stripe) {
    const auto place = [&](const Sparing& s, std::span<Cell> out) { plain.place(stripe, s, out); };
    place({}, cells);
    for (const Cell& cell : std::span(cells).last(spec.parity)) {
      ++counts.checks.at(cell.slot.value, cell.slot.value);
    }
    // Copies differ only in where the checks are.
    if (stripe >= plain.band_stripes()) continue;
    counts.shared.add_stripe(cells, plain.copies);
    if (spec.spares > 0) add_writes(place, first_spare, cells, counts.writes, plain.copies);
  }
  for (const Spot spot : plain.pattern.spares) {
    counts.spares.at(spot.column, spot.column) += plain.copies;
  }
  for (u32 i = 0; i < spec.spares && plain.pattern.spares.empty(); ++i) {
    counts.spares.at(i, i) = plain.period_rows();
  }
  for (Pairs* pairs : {&counts.shared, &counts.writes, &counts.checks, &counts.spares}) {
    *pairs = pairs->under(bases).under(shifts);
  }
  return counts;
}

u32 most_in_a_domain(const Layout& layout) {
  size_t most = 0;
  for (const Domain& domain : layout.spec().domains) {
    const auto sets = layout.strips_on(domain.slots, {});
    if (!sets) return layout.spec().tolerance;
    for (const std::vector<u32>& strips : *sets) most = std::max(most, strips.size());
  }
  return static_cast<u32>(most);
}

RebuildLoad after_failure_of(const Layout& layout, u32 first) {
  const LayoutSpec& spec = layout.spec();
  const Arrangement& arrangement = layout.arrangement();
  Sparing sparing(std::min(spec.spares, 2U));
  if (spec.spares > 0) sparing[0] = Slot(first);
  Pairs shared(spec.members);
  Pairs writes(spec.members);
  std::vector<u64> either_way(spec.members);  // Stripes that the first failure left damaged.
  std::vector<Cell> cells(spec.width);
  for (u64 stripe = 0; stripe < arrangement.period_stripes(); ++stripe) {
    const auto place = [&](const Sparing& s, std::span<Cell> out) {
      arrangement.place(stripe, s, out);
    };
    place(sparing, cells);
    if (std::ranges::count(cells, Slot(first), &Cell::slot) > 0) {
      for (const Cell& cell : cells) ++either_way[cell.slot.value];
      continue;
    }
    shared.add_stripe(cells);
    if (spec.spares > 1) add_writes(place, sparing, cells, writes);
  }
  for (u32 second = 0; second < spec.members; ++second) {
    for (u32 other = 0; other < spec.members; ++other)
      shared.at(second, other) += either_way[other];
  }
  return worst_failure(spec, shared, writes, static_cast<double>(arrangement.period_rows()), first);
}

}  // namespace

Balance balance_of(const Layout& layout) {
  const LayoutSpec& spec = layout.spec();
  const Counts counts = count_period(layout);
  std::optional<Extremes> checks;
  std::optional<Extremes> spares;
  std::optional<Extremes> shared;
  u32 most_neighbours = 0;
  for (u32 a = 0; a < spec.members; ++a) {
    widen(checks, counts.checks.at(a, a));
    widen(spares, counts.spares.at(a, a));
    u32 neighbours = 0;
    for (u32 b = 0; b < spec.members; ++b) {
      if (a == b) continue;
      widen(shared, counts.shared.at(a, b));
      if (counts.shared.at(a, b) > 0) ++neighbours;
    }
    most_neighbours = std::max(most_neighbours, neighbours);
  }
  const auto rows = static_cast<double>(layout.arrangement().period_rows());
  const auto strips = static_cast<double>(layout.arrangement().period_stripes() * spec.width);
  return {.checks = *checks,
          .spares = *spares,
          .shared = *shared,
          .neighbours = most_neighbours,
          .in_domain = most_in_a_domain(layout),
          .filled = strips / rows / spec.members,
          .rebuild = worst_failure(spec, counts.shared, counts.writes, rows)};
}

std::optional<RebuildLoad> second_rebuild_load(const Layout& layout) {
  const LayoutSpec& spec = layout.spec();
  const u64 pairs = layout.arrangement().period_stripes() * (spec.width + 8) * (spec.width + 8);
  const u64 tries = std::min<u64>(kMostPairs / pairs, spec.members);
  if (tries == 0) return std::nullopt;
  RebuildLoad worst;
  for (u64 i = 0; i < tries; ++i) {
    const RebuildLoad load = after_failure_of(layout, static_cast<u32>(i * spec.members / tries));
    worst = {std::max(worst.imbalance, load.imbalance),
             std::max(worst.moved_imbalance, load.moved_imbalance),
             std::max(worst.busiest, load.busiest)};
  }
  return worst;
}

Reach reach_of(const Layout& layout, ClientAccess access, u32 strips, const Sparing& sparing) {
  const LayoutSpec& spec = layout.spec();
  const u32 used = access == ClientAccess::kRead ? spec.width - spec.parity : spec.width;
  const u64 starts = std::min(layout.period_stripes(), kMostStarts / used) * used;
  std::vector<u32> slots;
  std::vector<Cell> cells(spec.width);
  for (Stripe stripe; slots.size() < starts + strips; ++stripe) {
    layout.place(stripe, sparing, cells);
    for (u32 i = 0; i < used; ++i) slots.push_back(cells[i].slot.value);
  }

  Reach reach;
  std::vector<u32> depths(spec.members);
  for (u32 i = 0; i < strips; ++i) ++depths[slots[i]];
  u64 touched = 0;
  for (u64 start = 0; start < starts; ++start) {
    touched += spec.members - static_cast<u64>(std::ranges::count(depths, 0U));
    const u32 deepest = std::ranges::max(depths);
    reach.deepest = std::max(reach.deepest, deepest);
    if (start % strips == 0) reach.aligned = std::max(reach.aligned, deepest);
    --depths[slots[start]];
    ++depths[slots[start + strips]];
  }
  reach.members = static_cast<double>(touched) / static_cast<double>(starts);
  return reach;
}

Grid grid_of(const Layout& layout, u64 rows) {
  const LayoutSpec& spec = layout.spec();
  // Only patterns with lines of their own can have both spare cells and unused ones.
  const bool mixed = !layout.arrangement().pattern.lines.empty();
  const Grid::Content empty{.use =
                                spec.spares > 0 && !mixed ? Grid::Use::kSpare : Grid::Use::kNone};
  Grid grid{spec.members, rows, std::vector(rows * spec.members, empty)};
  const auto mark = [&](Cell cell, Grid::Content item) {
    if (cell.row.value < rows) grid.items[cell.row.value * spec.members + cell.slot.value] = item;
  };
  std::vector<Cell> cells(spec.width);
  std::vector<Cell> moved(spec.width);
  for (Stripe stripe; layout.first_row(stripe).value < rows; ++stripe) {
    layout.place(stripe, {}, cells);
    for (u32 i = 0; i < spec.width; ++i) {
      mark(cells[i], {static_cast<u32>(stripe.value), static_cast<u8>(i), Grid::Use::kStrip});
      for (u32 spare = 0; mixed && spare < spec.spares; ++spare) {
        Sparing sparing(spare + 1);
        sparing.back() = cells[i].slot;
        layout.place(stripe, sparing, moved);
        mark(moved[i], {.use = Grid::Use::kSpare});
      }
    }
  }
  return grid;
}

}  // namespace weft
