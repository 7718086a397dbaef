#include "tests/sim/random_geometry.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>

#include "lib/code/catalog.h"
#include "lib/layout/family.h"

namespace weft::sim {
namespace {

constexpr std::array kCodes{
    "raid5",          "raid6",   "raid6",      "rs:3",       "mirror",   "raid10",
    "raid51",         "evenodd", "rdp",        "xcode",      "evenodd3", "star",
    "weaver2",        "weaver3", "liberation", "blaum-roth", "cauchy:2", "ida:2",
    "evenodd+spidre", "raid0",   "raid5",      "raid6"};
constexpr std::array kLayouts{
    "pddl",     "pddl",  "pddl", "prime-groups", "string",         "orthogonal",      "prime",
    "relpr",    "datum", "bibd", "random",       "left-symmetric", "right-symmetric", "fixed",
    "pddl-wrap"};

// The lists are written out, so that a seed keeps its meaning and the usual choices come often.
TEST(RandomGeometry, DrawsFromEveryCodeAndLayout) {
  const auto stem = [](std::string_view name) { return name.substr(0, name.find(':')); };
  for (const std::string& name : code_names())
    EXPECT_GT(std::ranges::count(kCodes, stem(name), stem), 0) << name;
  for (const LayoutFamily* family : families())
    EXPECT_GT(std::ranges::count(kLayouts, family->name), 0) << family->name;
}

// Some layouts take a search, so the same few sizes come again and again.
void widen(Blueprint& plan, Random& random) {
  plan.members = std::array{17U, 24U, 38U, 60U}.at(random.below(4));
  plan.width = std::array{4U, 12U, 19U, plan.members - plan.spares}.at(random.below(4));
}

}  // namespace

Geometry random_geometry(World& world, Scale scale, u32 least_spares, u32 least_tolerance,
                         Tally& tally) {
  Random& random = world.random;
  for (;;) {
    Blueprint plan{.code = kCodes.at(random.below(kCodes.size())),
                   .layout = kLayouts.at(random.below(kLayouts.size()))};
    for (int attempt = 0; attempt < 16; ++attempt) {
      plan.width = static_cast<u32>(random.between(2, random.one_in(2) ? 5 : 7));
      plan.spares = least_spares > 0 ? least_spares : static_cast<u32>(random.below(3));
      plan.members =
          plan.width + plan.spares + static_cast<u32>(random.one_in(2) ? 0 : random.below(7));
      if (scale == Scale::kWide) widen(plan, random);
      plan.lanes = random.one_in(8) ? 8 : static_cast<u32>(random.between(1, 3));
      plan.tile = static_cast<u32>(random.one_in(2) ? 1 : random.between(2, 3));
      Result<Geometry> geometry = plan.geometry();
      if (!geometry || geometry->code->tolerance() < least_tolerance ||
          geometry->strip_blocks() > 24)
        continue;
      if (world.rotation == Rotation::kAll)
        geometry->layout = geometry->layout->retiled(plan.tile, 0);
      world.trace(plan.text());
      ++tally["code " + plan.code];
      ++tally["layout " + plan.layout];
      if (plan.members == 60) ++tally["60 members"];
      if (plan.width > 32) ++tally["wide code"];
      return *geometry;
    }
  }
}

}  // namespace weft::sim
