// What layout.h promises, for every family over a sweep of sizes.
#include <algorithm>
#include <map>
#include <set>

#include "lib/base/random.h"
#include "lib/layout/family.h"
#include "tests/layout/specs.h"

namespace weft {
namespace {

constexpr u64 kMostStripes = 600;

// Every small spec that the family takes, with parity, tile and disorder drawn at random.
std::vector<LayoutSpec> small_specs(std::string_view name) {
  Random random(7);
  std::vector<LayoutSpec> specs;
  for (const u32 members : {2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 13}) {
    for (u32 spares = 0; spares <= 3 && spares < members; ++spares) {
      for (u32 width = 1; width + spares <= members; ++width) {
        LayoutSpec spec =
            spec_of(std::string(name), members, width, random.below(std::min(width, 4U)), spares);
        spec.tile = random.one_in(2) ? 1 : random.between(2, 5);
        spec.disorder = random.below(64);
        if (admissible(spec)) specs.push_back(spec);
      }
    }
  }
  // An even sample keeps the slow families quick.
  const u64 one_in = divide_up(specs.size(), 70);
  std::erase_if(specs, [&](const LayoutSpec&) { return !random.one_in(one_in); });
  return specs;
}

// Fills a random empty entry with a slot that none holds, or clears a full one. Returns the slot.
Slot change(Sparing& sparing, u32 members, Random& random) {
  std::optional<Slot>& entry = sparing[random.below(sparing.size())];
  if (entry) return *std::exchange(entry, std::nullopt);
  Slot slot(random.below(members));
  while (std::ranges::count(sparing, std::optional(slot)) > 0) slot = Slot(random.below(members));
  return *(entry = slot);
}

using Owners = std::map<std::pair<u32, u64>, std::pair<u64, u32>>;

// Checks one sparing. No cell may ever have a second owner, under this sparing or an earlier one,
// unless it is spare space, which changes hands only through being free.
void check_placement(const Layout& layout, u64 stripes, const Sparing& sparing, Owners& owners) {
  for (u64 stripe = 0; stripe < stripes; ++stripe) {
    const std::vector<Cell> cells = cells_of(layout, stripe, sparing);
    std::set<Slot> slots;
    for (u32 strip = 0; strip < cells.size(); ++strip) {
      const Cell cell = cells[strip];
      ASSERT_LT(cell.slot.value, layout.spec().members);
      ASSERT_TRUE(slots.insert(cell.slot).second) << "stripe " << stripe;
      ASSERT_EQ(std::ranges::count(sparing, std::optional(cell.slot)), 0);
      ASSERT_GE(cell.row, layout.first_row(Stripe(stripe)));
      ASSERT_LT(cell.row, layout.end_row(Stripe(stripe + 1)));
      const std::pair owner(stripe, strip);
      ASSERT_EQ(owners.try_emplace({cell.slot.value, cell.row.value}, owner).first->second, owner);
    }
  }
}

void check_sparing(const Layout& layout, Random& random) {
  const u64 stripes = std::min(kMostStripes, layout.period_stripes() + 20);
  Sparing sparing(layout.spec().spares);
  Owners owners;
  ASSERT_NO_FATAL_FAILURE(check_placement(layout, stripes, sparing, owners));
  for (u32 step = 0; step < 2 * sparing.size(); ++step) {
    const Sparing before = sparing;
    const Slot slot = change(sparing, layout.spec().members, random);
    const bool filled = std::ranges::count(sparing, std::optional(slot)) > 0;
    // The two sparings are checked against one map, so no cell passes from strip to strip.
    owners.clear();
    ASSERT_NO_FATAL_FAILURE(check_placement(layout, stripes, before, owners));
    ASSERT_NO_FATAL_FAILURE(check_placement(layout, stripes, sparing, owners));
    for (u64 stripe = 0; stripe < stripes; ++stripe) {
      const std::vector<Cell> from = cells_of(layout, stripe, before);
      const std::vector<Cell> to = cells_of(layout, stripe, sparing);
      for (size_t i = 0; i < from.size(); ++i) {
        ASSERT_TRUE(from[i] == to[i] || (filled ? from : to)[i].slot == slot);
      }
    }
  }
}

// The lowest row that a stripe can reach under one spared slot, and the one after the highest.
std::pair<u64, u64> reach(const Layout& layout, u64 stripe) {
  std::vector<Cell> cells = cells_of(layout, stripe);
  for (u32 spare = 0; spare < layout.spec().spares; ++spare) {
    for (u32 strip = 0; strip < layout.spec().width; ++strip) {
      Sparing sparing(spare + 1);
      sparing[spare] = cells[strip].slot;
      cells.push_back(cells_of(layout, stripe, sparing)[strip]);
    }
  }
  const auto [low, high] = std::ranges::minmax(cells, {}, &Cell::row);
  return {low.row.value, high.row.value + 1};
}

void check_bounds(const Layout& layout) {
  u64 end = 0;
  for (u64 stripe = 0; stripe < kMostStripes / 4; ++stripe) {
    const Stripe at(stripe);
    ASSERT_EQ(layout.end_row(at).value, end) << "stripe " << stripe;
    const auto [low, high] = reach(layout, stripe);
    end = std::max(end, high);
    ASSERT_EQ(layout.first_row(at).value, std::min(low, layout.first_row(at + 1).value));
    ASSERT_LE(layout.end_row(at + 1) - layout.first_row(at), layout.disorder());
    const Stripe fit(layout.stripes_within(stripe));
    ASSERT_LE(layout.end_row(fit).value, stripe);
    ASSERT_GT(layout.end_row(fit + 1).value, stripe);
  }
}

void check_period_and_encoding(const Layout& layout, Random& random) {
  Encoder out;
  layout.encode(out);
  ASSERT_LE(out.bytes().size(), 64 * kKiB);
  Decoder in(out.bytes());
  const Result<LayoutPtr> copy = Layout::decode(in);
  ASSERT_TRUE(copy.ok() && in.done());
  for (int i = 0; i < 50; ++i) {
    const u64 stripe = random.below(u64{1} << 40);
    std::vector<Cell> cells = cells_of(layout, stripe);
    ASSERT_EQ(cells_of(**copy, stripe), cells);
    for (Cell& cell : cells) cell.row += layout.period_rows();
    ASSERT_EQ(cells_of(layout, stripe + layout.period_stripes()), cells);
  }
}

void check_contract(const LayoutSpec& spec) {
  SCOPED_TRACE(name_of(spec));
  const LayoutPtr layout = made(spec);
  Random random(spec.members * 256 + spec.width);
  check_sparing(*layout, random);
  check_bounds(*layout);
  check_period_and_encoding(*layout, random);
}

TEST(Catalogue, ASpecWithoutANameHasTheDefaultLayout) {
  EXPECT_EQ(LayoutSpec().name, default_family({}).name);
}

TEST(Contract, HoldsForEveryFamily) {
  for (const LayoutFamily* family : families()) {
    const std::vector<LayoutSpec> specs = small_specs(family->name);
    EXPECT_GE(specs.size(), 20U) << family->name;
    for (const LayoutSpec& spec : specs) ASSERT_NO_FATAL_FAILURE(check_contract(spec));
  }
}

TEST(Contract, HoldsForTheLargestArrays) {
  for (const LayoutSpec& spec :
       {spec_of("pddl", 255, 10, 2, 2), spec_of("pddl", 251, 10, 2, 1), spec_of("pddl", 128, 9, 3),
        spec_of("pddl", 255, 255, 2), spec_of("string", 255, 10, 2, 1), spec_of("prime", 251, 8),
        spec_of("random", 255, 17, 3, 4), spec_of("prime-groups", 169, 13)}) {
    check_contract(spec);
  }
}

// Whatever the domains, either the rule holds under every sparing or the spec is refused.
TEST(Domains, TheRuleHoldsAfterSparing) {
  Random random(3);
  u32 accepted = 0;
  for (int round = 0; round < 80; ++round) {
    std::vector<u32> sizes(random.between(2, 6));
    for (u32& size : sizes) size = round % 2 == 0 ? 3 : random.between(1, 4);
    const u32 parity = random.between(1, 3);
    LayoutSpec spec = spec_of("string", 0, parity + random.between(1, 4), parity, random.below(3));
    spec.domains = domains_of(sizes);
    u32 room = 0;
    for (const u32 size : sizes) {
      spec.members += size;
      room += std::min(size, parity);
    }
    ASSERT_EQ(admissible(spec), spec.width + spec.spares <= room) << name_of(spec);
    if (!admissible(spec)) continue;
    ++accepted;
    ASSERT_NO_FATAL_FAILURE(check_contract(spec));
    const LayoutPtr layout = made(spec);
    Sparing sparing(spec.spares);
    for (u32 step = 0; step <= 2 * spec.spares; ++step) {
      if (step > 0) change(sparing, spec.members, random);
      EXPECT_GE(layout->domains_tolerated({}, sparing), 1U);
      for (const Domain& domain : spec.domains) {
        const auto sets = layout->strips_on(domain.slots, sparing);
        for (const auto& set : sets.value()) ASSERT_LE(set.size(), parity) << name_of(spec);
      }
    }
  }
  EXPECT_GE(accepted, 40U);
}

TEST(Domains, ToleranceFollowsWhatIsMissing) {
  LayoutSpec spec = spec_of("string", 12, 4, 2);
  spec.domains = domains_of(std::vector<u32>(12, 1));
  const LayoutPtr singles = made(spec);
  EXPECT_EQ(singles->domains_tolerated({}, {}), 2U);
  EXPECT_EQ(singles->domains_tolerated(std::array{Slot(5)}, {}), 1U);

  spec = spec_of("string", 12, 6, 2, 1);
  spec.domains = domains_of({3, 3, 3, 3});
  const LayoutPtr shelves = made(spec);
  EXPECT_EQ(shelves->domains_tolerated({}, {}), 1U);
  EXPECT_EQ(shelves->domains_tolerated(std::array{Slot(5)}, {}), 0U);
  EXPECT_EQ(shelves->domains_tolerated(std::array{Slot(5)}, {Slot(5)}), 1U);
  EXPECT_EQ(made(spec_of("pddl", 7, 3))->domains_tolerated({}, {}), 0U);
}

TEST(StripsOn, ListsExactlyTheSetsThatOccur) {
  using Sets = std::vector<std::vector<u32>>;
  const std::array lost{Slot(0), Slot(1)};
  EXPECT_EQ(made(spec_of("fixed", 4, 4))->strips_on(lost, {}), (Sets{{0, 1}}));
  EXPECT_EQ(made(spec_of("left-symmetric", 4, 4))->strips_on(lost, {}),
            (Sets{{0, 1}, {1, 2}, {2, 3}, {0, 3}}));
  EXPECT_EQ(made(spec_of("fixed", 5, 4, 1, 1))->strips_on(lost, {Slot(0)}), (Sets{{1}}));
}

TEST(Tiles, KeepOnePlacementYetSpreadConsecutiveStripes) {
  for (LayoutSpec spec :
       {spec_of("pddl", 13, 4, 1, 1), spec_of("pddl", 7, 6, 2, 1), spec_of("pddl", 12, 8, 2, 1),
        spec_of("pddl", 24, 10, 2, 2), spec_of("left-symmetric", 5, 5)}) {
    spec.tile = 16;
    spec.disorder = 1024;
    const LayoutPtr layout = made(spec);
    std::map<std::pair<Slot, u64>, std::vector<Slot>> tiles;
    std::vector<u64> last_read(spec.members);
    for (u64 stripe = 0; stripe < 5000; ++stripe) {
      std::vector<Slot> slots;
      const std::vector<Cell> cells = cells_of(*layout, stripe);
      slots.reserve(cells.size());
      for (const Cell& cell : cells) slots.push_back(cell.slot);
      for (const Cell& cell : cells) {
        const auto tile = tiles.try_emplace({cell.slot, cell.row.value / spec.tile}, slots).first;
        ASSERT_EQ(tile->second, slots) << name_of(spec);
      }
      for (u32 i = 0; i < spec.width - spec.parity; ++i) last_read[slots[i].value] = stripe;
      // No member is left out of a sequential read for more than two runs of 16 rows.
      ASSERT_LE((stripe - std::ranges::min(last_read)) * spec.width, 32U * spec.members)
          << name_of(spec);
    }
  }
}

TEST(Encoding, DamageIsRefusedOrHarmless) {
  Random random(11);
  u32 refused = 0;
  for (const LayoutSpec& spec : {spec_of("pddl", 10, 3, 1, 1), spec_of("pddl-wrap", 8, 3, 1, 1),
                                 spec_of("bibd", 9, 3), spec_of("string", 5, 3, 1, 1)}) {
    Encoder out;
    made(spec)->encode(out);
    for (int round = 0; round < 300; ++round) {
      std::vector<u8> bytes = out.bytes();
      bytes[random.below(std::min<size_t>(bytes.size(), 60))] = static_cast<u8>(random.below(16));
      if (random.one_in(8)) bytes.resize(random.below(bytes.size()));
      Decoder in(bytes);
      const Result<LayoutPtr> layout = Layout::decode(in);
      Owners owners;
      if (layout) {
        ASSERT_NO_FATAL_FAILURE(check_placement(**layout, 50, {}, owners));
      } else {
        ++refused;
      }
    }
  }
  EXPECT_GT(refused, 600U);
}

}  // namespace
}  // namespace weft
