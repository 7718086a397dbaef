// The papers' examples, and checksums of placement, which is part of the format.
#include <fmt/format.h>

#include <array>
#include <set>

#include "lib/base/hash.h"
#include "lib/layout/balance.h"
#include "lib/layout/family.h"
#include "tests/layout/rebuild_model.h"
#include "tests/layout/specs.h"

namespace weft {
namespace {

// In the papers' notation: data units by number, and the checks of stripe i as Pi and Qi.
std::string rows_of(const LayoutSpec& spec, u64 first, u64 count) {
  const Grid grid = grid_of(*made(spec), first + count);
  const u32 data = spec.width - spec.parity;
  std::string text;
  for (u64 row = first; row < grid.rows; ++row) {
    for (u32 slot = 0; slot < spec.members; ++slot) {
      const auto [stripe, strip, use] = grid.at(row, slot);
      if (!text.empty()) text += slot == 0 ? " / " : " ";
      if (use != Grid::Use::kStrip) {
        text += use == Grid::Use::kSpare ? "S" : "-";
      } else {
        text += strip < data ? std::to_string(stripe * data + strip)
                             : fmt::format("{}{}", "PQ"[strip - data], stripe);
      }
    }
  }
  return text;
}

// The spare, then the stripes, of a row of PDDL.
std::string base_of(const Layout& layout, u64 row) {
  const u32 stripes = layout.spec().members / layout.spec().width;
  const Slot first = cells_of(layout, row * stripes)[0].slot;
  std::string text = std::to_string(cells_of(layout, row * stripes, {first})[0].slot.value);
  for (u32 i = 0; i < stripes; ++i) {
    for (const Cell& cell : cells_of(layout, row * stripes + i)) {
      text += fmt::format(" {}", cell.slot.value);
    }
  }
  return text;
}

// The stored form of a table of the test's own, without domains or read costs.
std::vector<u8> stored_form(const LayoutSpec& spec, const LayoutTable& table, u32 run = 1) {
  Encoder out;
  out.text(spec.name);
  for (const u32 field : {spec.members, spec.width, spec.parity, spec.tolerance, spec.spares,
                          spec.tile, 0U, 0U, 0U, run}) {
    out.number(field);
  }
  out.blob(table);
  return out.take();
}

Result<LayoutPtr> decoded(const std::vector<u8>& bytes) {
  Decoder in(bytes);
  return Layout::decode(in);
}

LayoutPtr stored(const LayoutSpec& spec, const LayoutTable& table, u32 run = 1) {
  return *decoded(stored_form(spec, table, run));
}

TEST(Paper, PddlOnSevenDisks) {
  const LayoutSpec spec = spec_of("pddl", 7, 3, 1, 1);
  EXPECT_EQ(rows_of(spec, 0, 3), "S 0 1 2 P0 P1 3 / 7 S 4 5 6 P2 P3 / P5 11 S 8 9 10 P4");
  EXPECT_EQ(base_of(*made(spec), 0), "0 1 2 4 3 6 5");
  EXPECT_DOUBLE_EQ(balance_of(*made(spec)).rebuild.busiest, 3.0 / 7);  // Two reads and a write.
  const Balance identity = balance_of(*stored(spec, {0, 7, 0, 1, 2, 3, 4, 5, 6}));
  EXPECT_EQ(identity.shared.least, 0U);
  EXPECT_EQ(identity.shared.most, 4U);
}

TEST(Paper, PddlOnTenThirteenSixteenAndFiftyFiveDisks) {
  const LayoutPtr ten = made(spec_of("pddl", 10, 3, 1, 1));
  EXPECT_EQ(base_of(*ten, 0), "0 1 2 8 3 5 7 4 6 9");
  EXPECT_EQ(base_of(*ten, 10), "0 1 2 4 3 7 8 5 6 9");
  EXPECT_DOUBLE_EQ(balance_of(*ten).rebuild.busiest, (4 + 2) / 20.0);
  EXPECT_EQ(base_of(*made(spec_of("pddl", 13, 4, 1, 1)), 0), "0 1 8 12 5 2 3 11 10 4 6 9 7");

  const LayoutPtr sixteen = made(spec_of("pddl", 16, 5, 1, 1));
  EXPECT_EQ(base_of(*sixteen, 0), "0 1 15 8 4 2 3 14 7 12 6 5 13 9 11 10");
  EXPECT_EQ(base_of(*sixteen, 1), "1 0 14 9 5 3 2 15 6 13 7 4 12 8 10 11");
  EXPECT_EQ(balance_of(*sixteen).shared.most, 4U);

  const LayoutPtr large = made(spec_of("pddl", 55, 6, 1, 1));
  EXPECT_TRUE(base_of(*large, 0).starts_with("0 1 18 24 31 40 48 2 3 7"));
  EXPECT_EQ(large->period_rows(), 110U);
  EXPECT_EQ(balance_of(*large).shared.most, 10U);
  EXPECT_DOUBLE_EQ(rebuild_load(*large, Stripe(0), 55 * 9).imbalance, 6.0 / 5);
}

TEST(Paper, TheOtherLayouts) {
  EXPECT_EQ(rows_of(spec_of("prime", 5, 4, 2), 0, 8),
            "0 1 2 3 4 / 5 6 7 8 9 / P4 P2 P0 P3 P1 / Q1 Q4 Q2 Q0 Q3 / "
            "10 13 11 14 12 / 15 18 16 19 17 / P9 P8 P7 P6 P5 / Q6 Q5 Q9 Q8 Q7");
  EXPECT_EQ(rows_of(spec_of("relpr", 6, 3), 0, 6),
            "0 1 2 3 4 5 / 11 6 7 8 9 10 / P2 P5 P0 P3 P1 P4 / "
            "12 17 16 15 14 13 / 23 22 21 20 19 18 / P8 P10 P7 P9 P6 P11");
  EXPECT_NEAR(balance_of(*made(spec_of("relpr", 12, 4))).rebuild.imbalance, 1.833, 0.001);
  EXPECT_EQ(rows_of(spec_of("bibd", 7, 3), 0, 3),
            "0 1 3 P0 P1 P2 P3 / P4 2 4 5 7 9 11 / 13 P5 P6 6 8 10 12");
  EXPECT_EQ(rows_of(spec_of("datum", 4, 3), 0, 4), "0 1 P0 P1 / 2 3 5 P2 / 4 6 7 P3 / 8 P4 9 11");
  EXPECT_EQ(cells_of(*made(spec_of("datum", 13, 4)), 100),
            (std::vector<Cell>{
                {Slot(0), Row(49)}, {Slot(5), Row(45)}, {Slot(6), Row(45)}, {Slot(8), Row(30)}}));
  const LayoutSpec groups = spec_of("prime-groups", 9, 3);
  EXPECT_EQ(rows_of(groups, 0, 2), "P0 P1 P2 0 2 4 1 3 5 / 8 10 6 P4 P5 P3 9 11 7");
  EXPECT_EQ(rows_of(groups, 9, 1), "P27 54 55 P28 56 57 P29 58 59");
  EXPECT_EQ(base_of(*made(spec_of("random", 7, 3, 1, 1)), 1), "1 3 6 0 5 2 4");
  const LayoutPtr random = made(spec_of("random", 13, 4, 1, 1));
  EXPECT_NEAR(rebuild_load(*random, Stripe(0), 3 * 13000).imbalance, 1.03, 0.005);
  EXPECT_EQ(rows_of(spec_of("left-symmetric", 4, 4), 0, 3), "0 1 2 P0 / 4 5 P1 3 / 8 P2 6 7");
  EXPECT_EQ(rows_of(spec_of("right-symmetric", 4, 4), 0, 3), "P0 0 1 2 / 5 P1 3 4 / 7 8 P2 6");
  EXPECT_EQ(rows_of(spec_of("fixed", 4, 3, 1, 1), 0, 2), "0 1 P0 S / 2 3 P1 S");
}

TEST(Paper, WorkingSetsOnThirteenDisks) {
  const LayoutSpec pddl = spec_of("pddl", 13, 4, 1, 1);
  const std::vector<std::pair<LayoutPtr, std::array<double, 5>>> expected{
      {made(spec_of("datum", 13, 4)), {3.962, 5.468, 6.435, 7.009, 7.377}},
      {made(spec_of("bibd", 13, 4)), {5.147, 8.776, 11.288, 12.051, 12.564}},
      {stored(pddl, {0, 13, 0, 1, 5, 8, 12, 2, 3, 10, 11, 4, 6, 7, 9}),
       {5.667, 8.889, 10.444, 11.111, 11.778}},
      {made(pddl), {5.556, 9.222, 11.778, 13, 13}},
      {made(spec_of("prime", 13, 4)), {5.944, 11.466, 12.855, 13, 13}},
      {made(spec_of("left-symmetric", 13, 13)), {6, 12, 13, 13, 13}}};
  for (const auto& [layout, members] : expected) {
    EXPECT_EQ(reach_of(*layout, ClientAccess::kRead, 1).members, 1);
    for (u32 i = 0; i < members.size(); ++i) {
      EXPECT_NEAR(reach_of(*layout, ClientAccess::kRead, 6 * (i + 1)).members, members[i], 0.00051)
          << layout->spec().name;
    }
  }
}

TEST(Paper, PrimeGroupsWritesAlignedRowsInParallel) {
  const LayoutPtr layout = made(spec_of("prime-groups", 25, 5));
  EXPECT_EQ(reach_of(*layout, ClientAccess::kWrite, 25).aligned, 1U);
  EXPECT_EQ(reach_of(*layout, ClientAccess::kWrite, 25).deepest, 2U);
  EXPECT_EQ(reach_of(*layout, ClientAccess::kRead, 25).deepest, 3U);
}

u64 checksum_of(const Layout& layout) {
  Sparing full;
  for (u32 i = 0; i < layout.spec().spares; ++i) full.emplace_back(Slot(2 - i));
  Encoder out;
  layout.encode(out);
  for (u64 stripe = 0; stripe < u64{1} << 36; stripe += 1 + stripe / 200) {
    for (const Sparing& sparing : {Sparing(), full}) {
      for (const Cell& cell : cells_of(layout, stripe, sparing)) {
        out.number(cell.slot.value);
        out.number(cell.row.value);
      }
    }
  }
  return hash(out.bytes());
}

// What a new array gets, stored bytes included. A better search or choice of run may change these.
TEST(Format, NewLayoutsArePinned) {
  const std::vector<std::pair<LayoutSpec, u64>> pinned{
      {spec_of("pddl", 13, 4, 1, 1), 0xe5b3f4731f76bb23},
      {spec_of("pddl", 25, 6, 2, 1), 0x3015800b8de20008},
      {spec_of("pddl", 9, 5, 2, 2), 0xbf5c06c15367b094},
      {spec_of("pddl", 12, 8, 2, 1), 0x46416d1416cc70ef},
      {spec_of("pddl-wrap", 15, 4, 1, 1), 0xf5f03a4874d5169},
      {spec_of("prime-groups", 27, 9, 2), 0xe124e0baa93ee3c7},
      {spec_of("prime-groups", 16, 3, 1, 1), 0x2c574b881cc92fa6},
      {spec_of("string", 10, 4, 2, 2), 0x37707b91f88f8553},
      {spec_of("orthogonal", 12, 6, 2), 0xfd202741df8ad9b5},
      {spec_of("prime", 12, 5, 2, 1), 0x9f3520acc4a83ee},
      {spec_of("relpr", 12, 5, 1), 0x35743d7c3f853b09},
      {spec_of("datum", 10, 5, 2, 1), 0x4ec189f4b7dd4651},
      {spec_of("bibd", 9, 4, 3), 0xc6cd0d5d318d90a0},
      {spec_of("random", 14, 5, 2, 2), 0xf3445141e5916016},
      {spec_of("left-symmetric", 7, 6, 2, 1), 0x68f724c323e5d91e},
      {spec_of("right-symmetric", 7, 6, 2, 1), 0x90bb15784908f1d8},
      {spec_of("fixed", 7, 5, 1, 2), 0xd444898b112b565c},
  };
  for (auto [spec, sum] : pinned) {
    spec.tile = 3;
    EXPECT_EQ(checksum_of(*made(spec)), sum) << name_of(spec);
  }
}

struct Pin {
  LayoutSpec spec;
  LayoutTable table;
  u64 sum = 0;
};

// Every family and every form of table. A change of one of these sums moves the data of arrays
// that exist, so they must never change.
std::vector<Pin> stored_pins() {
  return {
      {spec_of("pddl", 6, 3, 1, 2), {0, 6, 0, 3, 1, 5, 2, 4, 0, 1, 4, 2, 5, 3}, 0x5de0b0ba7e229837},
      {spec_of("pddl", 9, 4, 2, 0), {1, 9, 0, 3, 1, 5, 2, 4, 8, 6, 7}, 0xa8c9231589b405e},
      {spec_of("pddl", 8, 3, 1, 1), {1, 7, 0, 1, 2, 4, 3, 6, 5}, 0xa425f5eb0de5145c},
      {spec_of("pddl-wrap", 10, 4, 2, 1), {1, 9, 0, 3, 1, 5, 2, 4, 8, 6, 7}, 0xb731b46e7ddd4d24},
      {spec_of("pddl-wrap", 9, 3, 1, 1), {0, 7, 0, 1, 2, 4, 3, 6, 5}, 0x2557091081ee19db},
      {spec_of("pddl-wrap", 6, 3, 1, 1), {1, 4, 0, 1, 2, 3}, 0x1f8ac27376d764fa},
      {spec_of("string", 5, 3, 1, 1),
       {0, 4, 6, 0, 1, 2, 3, 1, 0, 2, 1, 3, 4, 2, 3},
       0x332ccfcf88a90468},
      {spec_of("string", 6, 3, 2, 2),
       {0, 4, 5, 6, 0, 1, 2, 3, 1, 0, 2, 0, 3, 3, 5, 2, 1},
       0x75f9b808b5dd57f5},
      {spec_of("orthogonal", 10, 5, 2), {0, 10, 0, 2, 4, 6, 8, 1, 3, 5, 7, 9}, 0xddf94ca56fe71eb6},
      {spec_of("bibd", 9, 3, 1, 1), {1, 0, 1, 2, 0, 3, 6}, 0xc1a76b459b317e16},
      {spec_of("bibd", 13, 4, 2), {0, 0, 1, 3, 9}, 0x2717ac8ab195b57d},
      {spec_of("bibd", 6, 4, 3, 1), {}, 0x7e7b68ab9a47ae9c},
      {spec_of("datum", 10, 5, 2, 2), {}, 0xa2903a5a9b251526},
      {spec_of("prime-groups", 27, 9, 2), {}, 0xbb0f98dc1a2380f1},
      {spec_of("prime-groups", 16, 3, 1, 1), {}, 0xf23f6dfb1b57b102},
      {spec_of("prime-groups", 14, 6, 3, 2), {}, 0x74674b001e4e570b},
      {spec_of("prime", 12, 5, 2, 1), {}, 0xbef2a422b28750b4},
      {spec_of("relpr", 14, 6, 2, 2), {}, 0xf211c5a968f8b670},
      {spec_of("random", 14, 5, 2, 2), {}, 0x85b9381684f9c970},
      {spec_of("left-symmetric", 7, 6, 2, 1), {}, 0x4a9a2c0f52b5ba3c},
      {spec_of("right-symmetric", 7, 6, 2, 1), {}, 0x196b5295e763ac2a},
      {spec_of("fixed", 7, 5, 1, 2), {}, 0x3e297b6e37465876},
  };
}

TEST(Format, StoredLayoutsKeepTheirPlacement) {
  std::set<std::string> covered;
  for (Pin& pin : stored_pins()) {
    pin.spec.tile = 3;
    EXPECT_EQ(checksum_of(*stored(pin.spec, pin.table, 5)), pin.sum) << name_of(pin.spec);
    covered.insert(pin.spec.name);
  }
  EXPECT_EQ(covered.size(), families().size()) << "a family has no pin";
}

TEST(Format, LayoutBytesAreAsDocumented) {
  LayoutSpec spec = spec_of("fixed", 2, 2);
  spec.tile = 200;
  spec.domains = domains_of({1, 1});
  spec.read_costs = {1, 2.5};
  Encoder out;
  made(spec)->encode(out);
  EXPECT_EQ(fmt::format("{:02x}", fmt::join(out.bytes(), "")),
            "056669786564"
            "0202010100c80110"
            "0202643001000264310101"
            "02000000000000f03f0000000000000440"
            "0100");
  EXPECT_EQ((*decoded(out.bytes()))->spec(), spec);
}

TEST(Format, AFamilyOfFormulasTakesNoTable) {
  EXPECT_FALSE(decoded(stored_form(spec_of("fixed", 3, 3), {0})).ok());
}

}  // namespace
}  // namespace weft
