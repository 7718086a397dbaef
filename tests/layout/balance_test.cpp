// Each family's claimed balance. WEFT_SWEEP=full widens the sample of PDDL to every case.
#include "lib/layout/balance.h"

#include <cstdlib>
#include <numeric>

#include "lib/base/random.h"
#include "lib/layout/family.h"
#include "lib/layout/finite_field.h"
#include "lib/layout/segments.h"
#include "tests/layout/rebuild_model.h"
#include "tests/layout/specs.h"

namespace weft {
namespace {

bool even(Extremes counts) { return counts.least == counts.most; }

void expect_exact(const LayoutSpec& spec) {
  const Balance balance = balance_of(*made(spec));
  EXPECT_TRUE(even(balance.shared)) << name_of(spec);
  EXPECT_TRUE(even(balance.checks)) << name_of(spec);
  EXPECT_TRUE(even(balance.spares)) << name_of(spec);
}

TEST(Balance, TheShortCutAgreesWithWalkingThePeriod) {
  for (const LayoutFamily* family : families()) {
    for (const LayoutSpec& spec :
         {spec_of(std::string(family->name), 8, 3, 1, 1), spec_of(std::string(family->name), 6, 3),
          spec_of(std::string(family->name), 6, 4, 2, 2)}) {
      if (!admissible(spec)) continue;
      const LayoutPtr layout = made(spec);
      const RebuildLoad quick = balance_of(*layout).rebuild;
      const RebuildLoad walked = rebuild_load(*layout, Stripe(0), layout->period_stripes());
      EXPECT_DOUBLE_EQ(quick.imbalance, walked.imbalance) << name_of(spec);
      EXPECT_DOUBLE_EQ(quick.moved_imbalance, walked.moved_imbalance) << name_of(spec);
      EXPECT_DOUBLE_EQ(quick.busiest, walked.busiest) << name_of(spec);
    }
  }
}

TEST(Pddl, FirstFailureIsWithinTwoPercent) {
  const char* sweep = std::getenv("WEFT_SWEEP");
  const u64 one_in = sweep != nullptr && std::string_view(sweep) == "full" ? 1 : 40;
  Random random(5);
  RebuildLoad worst;
  u32 cases = 0;
  u32 exact = 0;
  for (u32 members = 4; members <= 64; ++members) {
    for (u32 spares = 0; spares <= 2; ++spares) {
      for (u32 width = 2; width <= std::min(16U, members - spares); ++width) {
        if (!random.one_in(one_in)) continue;
        const LayoutSpec spec = spec_of("pddl", members, width, 1, spares);
        const Balance balance = balance_of(*made(spec));
        EXPECT_LE(balance.rebuild.imbalance, 1.02) << name_of(spec);
        EXPECT_LE(balance.rebuild.moved_imbalance, 1.02) << name_of(spec);
        EXPECT_TRUE(even(balance.checks) && even(balance.spares)) << name_of(spec);
        EXPECT_TRUE(even(balance.shared) || !is_prime_power(members)) << name_of(spec);
        worst.imbalance = std::max(worst.imbalance, balance.rebuild.imbalance);
        worst.moved_imbalance = std::max(worst.moved_imbalance, balance.rebuild.moved_imbalance);
        ++cases;
        if (even(balance.shared)) ++exact;
      }
    }
  }
  fmt::print("{} cases, {} exact; worst imbalance {:.4f}, with spare writes {:.4f}\n", cases, exact,
             worst.imbalance, worst.moved_imbalance);
}

TEST(Pddl, BoseIsExactInOneDevelopment) {
  u32 cases = 0;
  for (u32 members = 3; members <= 101; ++members) {
    for (u32 width = 2; width < members && is_prime_power(members); ++width) {
      if ((members - 1) % width != 0) continue;
      const LayoutPtr layout = made(spec_of("pddl", members, width, 1, 1));
      const Extremes shared = balance_of(*layout).shared;
      EXPECT_TRUE(even(shared) && shared.most == width - 1) << name_of(layout->spec());
      EXPECT_EQ(layout->period_rows(), members);
      ++cases;
    }
  }
  EXPECT_GE(cases, 185U);
}

TEST(Pddl, KnownSolutionsAreExact) {
  for (const auto& [members, width] : std::vector<std::pair<u32, u32>>{{10, 3},
                                                                       {12, 4},
                                                                       {15, 7},
                                                                       {16, 5},
                                                                       {21, 5},
                                                                       {22, 7},
                                                                       {25, 6},
                                                                       {26, 5},
                                                                       {30, 7},
                                                                       {36, 5},
                                                                       {55, 6}}) {
    LayoutSpec spec = spec_of("pddl", members, width, 1, 1);
    spec.disorder = 1024;
    expect_exact(spec);
  }
}

TEST(Pddl, WrappingIsExact) {
  const LayoutPtr layout = made(spec_of("pddl-wrap", 30, 7, 1, 1));
  const Balance balance = balance_of(*layout);
  EXPECT_EQ(layout->period_rows(), 841U);
  EXPECT_EQ(balance.shared.most, 168U);
  EXPECT_EQ(balance.checks.most, 116U);
  EXPECT_EQ(balance.spares.most, 29U);
  for (const u32 members : {8, 9, 14, 15, 18}) expect_exact(spec_of("pddl-wrap", members, 3, 1, 1));
}

// The rows of a member of 128 MiB, or of 512 MiB where the bands of one base are many and tall.
TEST(Pddl, APartOfThePeriodIsBalancedToo) {
  for (const u32 members : {7, 12, 13, 24, 41}) {
    for (const u32 parity : {1, 2}) {
      for (u32 width = parity + 2; width <= std::min(10U, members - 1); ++width) {
        const LayoutPtr layout = made(spec_of("pddl", members, width, parity, 1));
        const u64 rows = members <= 13 || (members - 1) % width == 0 ? 1760 : 7600;
        const RebuildLoad load = rebuild_load(*layout, Stripe(0), layout->stripes_within(rows));
        EXPECT_LE(load.moved_imbalance, 1.03) << name_of(layout->spec());
      }
    }
  }
}

TEST(Designs, AreExact) {
  for (u32 members = 3; members <= 12; ++members) {
    for (u32 width = 2; width <= members; ++width) {
      const u32 parity = 1 + members % std::min(width - 1, 3U);
      for (const char* name : {"bibd", "datum"}) {
        expect_exact(spec_of(name, members, width, parity));
        expect_exact(spec_of(name, members + 1, width, parity, 1));
      }
      if (is_prime(members)) expect_exact(spec_of("prime", members, width, parity));
      EXPECT_TRUE(even(balance_of(*made(spec_of("relpr", members, width, parity))).checks));
    }
  }
  for (const char* name : {"left-symmetric", "right-symmetric"}) {
    expect_exact(spec_of(name, 7, 7, 2));
    expect_exact(spec_of(name, 7, 6, 1, 1));
  }
}

TEST(PrimeGroups, PowersAreExactAndTruncationsNearly) {
  for (const u32 members : {4, 8, 9, 16, 25, 27, 32, 49, 121, 125}) {
    const u32 width = members / least_factor(members);
    expect_exact(spec_of("prime-groups", members, width, std::min(width - 1, 1 + members % 2)));
  }
  const Balance balance = balance_of(*made(spec_of("prime-groups", 15, 3)));
  EXPECT_DOUBLE_EQ(balance.rebuild.imbalance, 14.0 / 10);
  EXPECT_DOUBLE_EQ(balance.rebuild.busiest, 1.0 / 5);
  EXPECT_TRUE(even(balance.checks));
  EXPECT_TRUE(even(balance_of(*made(spec_of("prime-groups", 12, 6))).checks));
}

// The paper's numbering: disk d of string s is slot 8d + s.
LayoutSpec eight_strings_of_five() {
  LayoutSpec spec = spec_of("string", 40, 8);
  for (u32 string = 0; string < 8; ++string) {
    spec.domains.push_back({.label = std::to_string(string)});
    for (u32 disk = 0; disk < 5; ++disk) spec.domains.back().slots.emplace_back(8 * disk + string);
  }
  return spec;
}

double objective(const LayoutSpec& spec, const std::vector<Segment>& segments) {
  std::vector<double> shared(spec.members * spec.members);
  for (const Segment& segment : segments) {
    for (size_t i = 0; i < segment.slots.size(); ++i) {
      const size_t start = i - i % spec.width;
      for (size_t j = start; j < start + spec.width; ++j) {
        const double cost = spec.read_costs.empty() ? 1 : spec.read_costs[segment.slots[j]];
        if (i != j) shared[segment.slots[i] * spec.members + segment.slots[j]] += cost;
      }
    }
  }
  return std::inner_product(shared.begin(), shared.end(), shared.begin(), 0.0);
}

TEST(String, AnnealingComesWithinAFifthOfAPercentOfTheBound) {
  const LayoutSpec spec = eight_strings_of_five();
  std::vector<Segment> segments = deal_segments(spec, 117);
  EXPECT_EQ(objective(spec, segments), 3'832'920);
  anneal(spec, segments);
  fmt::print("H = {}\n", objective(spec, segments));
  EXPECT_GE(objective(spec, segments), 766'920);
  EXPECT_LE(objective(spec, segments), 766'920 * 1.002);
}

TEST(String, ReadCostsLowerTheWeightedObjective) {
  LayoutSpec spec = eight_strings_of_five();
  std::vector<Segment> plain = deal_segments(spec, 20);
  std::vector<Segment> weighted = plain;
  anneal(spec, plain);
  spec.read_costs.assign(spec.members, 1);
  for (const Slot slot : spec.domains[0].slots) spec.read_costs[slot.value] = 3;
  anneal(spec, weighted);
  EXPECT_LT(objective(spec, weighted), objective(spec, plain));
}

TEST(String, EvenDomainsWasteNothingAndUnevenOnesLittle) {
  const auto filled = [](const std::vector<u32>& sizes, u32 width, u32 parity, u32 spares) {
    LayoutSpec spec =
        spec_of("string", std::reduce(sizes.begin(), sizes.end()), width, parity, spares);
    spec.domains = domains_of(sizes);
    const LayoutPtr layout = made(spec);
    const Balance balance = balance_of(*layout);
    EXPECT_LE(layout->disorder(), 16U) << name_of(spec);
    return balance.filled;
  };
  EXPECT_EQ(filled({3, 3, 3, 3}, 4, 1, 0), 1);
  EXPECT_EQ(filled({3, 3, 3, 3}, 3, 1, 0), 1);
  EXPECT_EQ(filled({3, 3, 3, 3}, 7, 2, 0), 1);
  EXPECT_EQ(filled({4, 3, 3, 2}, 6, 2, 0), 1);
  EXPECT_GE(filled({3, 3, 3, 3}, 6, 2, 1), 0.9);
  // A spare's domain can hold nothing else of its stripes.
  EXPECT_GE(filled({3, 3, 3, 3}, 3, 1, 1), 0.89);
  // Half of the first domain has no partners.
  EXPECT_NEAR(filled({6, 3, 3}, 3, 1, 0), 0.75, 0.01);
}

TEST(String, DeclustersWhereOrthogonalDoesNot) {
  LayoutSpec spec = eight_strings_of_five();
  const Balance string = balance_of(*made(spec));
  EXPECT_EQ(string.neighbours, 35U);
  EXPECT_LE(string.rebuild.busiest, 0.21);
  EXPECT_LE(string.checks.most - string.checks.least, 2U);
  spec.name = "orthogonal";
  const Balance orthogonal = balance_of(*made(spec));
  EXPECT_EQ(orthogonal.neighbours, 7U);
  EXPECT_EQ(orthogonal.rebuild.busiest, 1);
  EXPECT_TRUE(even(orthogonal.checks));
}

TEST(SecondFailure, IsCountedAfterSparingOrTogetherWithTheFirst) {
  // Every member holds a strip of every stripe, and three of the other four are read.
  EXPECT_DOUBLE_EQ(second_rebuild_load(*made(spec_of("left-symmetric", 5, 5, 2)))->busiest, 0.75);
  // The first spare, a member of its own, takes the place of a survivor; the second gets it all.
  const RebuildLoad load = second_rebuild_load(*made(spec_of("fixed", 5, 3, 1, 2))).value();
  EXPECT_DOUBLE_EQ(load.busiest, 1);
  EXPECT_DOUBLE_EQ(load.imbalance, 1.5);
}

}  // namespace
}  // namespace weft
