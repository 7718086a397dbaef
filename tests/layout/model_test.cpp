// The models against their papers' values, and the choice of a geometry.
#include "lib/layout/balance.h"
#include "lib/model/forecast.h"
#include "lib/model/reliability.h"
#include "tests/layout/rebuild_model.h"
#include "tests/layout/specs.h"

namespace weft {
namespace {

void expect_close(double value, double expected, double share = 2e-5) {
  EXPECT_NEAR(value, expected, expected * share);
}

TEST(Response, SeekAndLatency) {
  expect_close(seek_share(1, 1), 1.0 / 3);
  expect_close(seek_share(2, 1), 1.0 / 5);
  expect_close(seek_share(4, 3), 41.0 / 105);
  expect_close(seek_share(9, 8), 132641.0 / 230945);
  expect_close(seek_share(10, 5), 1127.0 / 4199);
  const Drive drive{.seek = 1, .revolution = 1, .rate = 1};
  const ServiceTime all = service_time(drive, Synchrony::kArmsAndSpindles, 10, 5, 20);
  expect_close(all.total(), 1.0 / 3 + 1.0 / 2 + 4);
  expect_close(service_time(drive, Synchrony::kArms, 10, 5, 0).total(), 1.0 / 3 + 5.0 / 11);
  expect_close(service_time(drive, Synchrony::kNone, 10, 5, 0).total(), 1127.0 / 4199 + 5.0 / 6);
}

TEST(Response, Queueing) {
  expect_close(queueing_time(1, 25, 0.02).value(), 20e-3);
  expect_close(queueing_time(2, 75, 0.02).value(), 25.7143e-3);
  expect_close(queueing_time(4, 150, 0.02).value(), 10.1887e-3);
  expect_close(queueing_time(8, 300, 0.02).value(), 3.5698e-3);
  EXPECT_FALSE(queueing_time(2, 100, 0.02));
  const Drive drive{.seek = 0.030, .revolution = 0.016, .rate = 1};
  u32 n = 1;
  for (const double expected : {82.000, 56.667, 46.855, 53.177, 286.157}) {
    const double service = service_time(drive, Synchrony::kNone, n, n, 0.064).total();
    expect_close(1e3 * (service + queueing_time(16 / n, 20, service).value()), expected);
    n *= 2;
  }
}

TEST(Reliability, IndependentMembers) {
  struct Case {
    u32 n, m;
    double mttr, unavailable, mttdl;
  };
  for (const Case& c :
       {Case{1, 1, 1e-3, 9.990010e-4, 1}, Case{32, 32, 1e-4, 3.199679e-3, 0.03125},
        Case{2, 1, 1e-3, 1.996004e-6, 501.5}, Case{9, 8, 1e-3, 7.185513e-5, 14.125},
        Case{10, 8, 1e-3, 7.178270e-7, 1414.225}, Case{12, 8, 1e-3, 9.456194e-11, 1.073552e7}}) {
    const MemberRisk members{c.n, c.n - c.m, c.n, 1, c.mttr};
    expect_close(unavailability(members), c.unavailable);
    expect_close(mttdl(members), c.mttdl);
  }
}

TEST(Reliability, EightStringsOfFive) {
  struct Case {
    double disk_mttf, string_mttf, disk_mttr, string_mttr, recovery, across, orthogonal, chain;
  };
  for (const Case& c : {Case{1e6, 2e4, 1, 1, 1, 2500, 1'996'586, 1'923'203},
                        Case{1e6, 2e4, 24, 24, 24, 2500, 87'352, 83'915},
                        Case{1e6, 2e4, 24, 72, 8, 2500, 75'389, 74'583},
                        Case{1e6, 2e4, 4, 72, 24, 2500, 56'656, 55'261},
                        Case{5e4, 1e6, 48, 24, 48, 74'760.8, 167'862, 38'421}}) {
    const MemberRisk members{40, 1, 8, c.disk_mttf, c.disk_mttr};
    const DomainRisk domains{8, 5, 1, c.string_mttf, c.string_mttr, c.recovery};
    // The paper's formula keeps only the leading term of the members' own failures.
    expect_close(mttdl_across_domains(members, domains), c.across, 0.02);
    expect_close(mttdl_orthogonal(members, domains), c.orthogonal);
    expect_close(mttdl_declustered(members, domains), c.chain);
  }
}

TEST(Reliability, DoubleParityInDomainsMeetsItsLimits) {
  const MemberRisk members{12, 2, 12, 1e5, 10};
  expect_close(mttdl_declustered(members, {4, 3, 2, 1e30, 20, 4}), mttdl(members));
  // With members that never fail, domains behave as members do.
  expect_close(mttdl_declustered({12, 2, 12, 1e30, 10}, {4, 3, 2, 1e4, 20, 4}),
               mttdl({4, 1, 4, 1e4, 24}));
  expect_close(mttdl_declustered({12, 2, 12, 1e30, 10}, {6, 2, 1, 1e4, 20, 4}),
               mttdl({6, 2, 6, 1e4, 24}));
}

SizeOf raw_size(u64 member_size) {
  return [member_size](const Geometry& geometry) -> Result<u64> {
    return geometry.layout->stripes_within(member_size / geometry.strip) * geometry.data_blocks() *
           kBlockSize;
  };
}

std::string chosen(const GeometryRequest& request, u32 members, const Geometry* present = nullptr) {
  const Result<Geometry> geometry = choose_geometry(request, members, kGiB, present);
  if (!geometry) return geometry.error().message;
  const LayoutSpec& spec = geometry->layout->spec();
  return fmt::format("{} {}+{} {}", geometry->code->name(), spec.width, spec.spares, spec.name);
}

TEST(Geometry, DefaultsFollowTheMembers) {
  EXPECT_EQ(chosen({}, 2), "mirror 2+0 pddl");
  EXPECT_EQ(chosen({}, 3), "raid5 3+0 pddl");
  EXPECT_EQ(chosen({}, 5), "raid6 5+0 pddl");
  EXPECT_EQ(chosen({}, 6), "raid6 5+1 pddl");
  EXPECT_EQ(chosen({}, 7), "raid6 6+1 pddl");
  EXPECT_EQ(chosen({}, 13), "raid6 8+1 pddl");
  EXPECT_EQ(chosen({}, 255), "raid6 10+1 pddl");
  EXPECT_EQ(chosen({.width = 7}, 7), "raid6 7+0 pddl");
  EXPECT_EQ(chosen({.code = "MIRROR"}, 3), "mirror 3+0 pddl");
  EXPECT_EQ(chosen({.code = "mirror"}, 8), "mirror 2+1 pddl");
  EXPECT_EQ(chosen({.code = "raid0"}, 8), "raid0 8+0 pddl");
  EXPECT_EQ(chosen({.code = "xcode"}, 7), "xcode 5+1 pddl");
  EXPECT_EQ(chosen({.code = "weaver3"}, 6), "weaver3 6+0 pddl");
  EXPECT_EQ(chosen({.layout = "Left-Symmetric"}, 13), "raid6 13+0 left-symmetric");
  EXPECT_EQ(chosen({.code = "raid5", .layout = "prime-groups"}, 9), "raid5 3+0 prime-groups");
  EXPECT_EQ(chosen({.domains = domains_of({3, 3, 3, 3})}, 12), "raid6 7+1 string");
  EXPECT_EQ(chosen({.domains = domains_of({4, 4})}, 8), "raid6 4+0 string");
  EXPECT_EQ(chosen({.code = "raid5", .width = 4, .domains = domains_of({3, 3, 3, 3})}, 12),
            "raid5 4+0 string");
}

TEST(Geometry, ImpossibleOnesSayWhatWouldWork) {
  EXPECT_SAYS(chosen({}, 1), "2 to 255 members");
  EXPECT_SAYS(chosen({.width = 7, .spares = 1}, 7), "--width up to 6");
  EXPECT_SAYS(chosen({.spares = 7}, 7), "fewer --spares");
  EXPECT_SAYS(chosen({.code = "raid6"}, 2), "raid6 needs at least 3 members");
  EXPECT_SAYS(chosen({.code = "xcode", .width = 6}, 7), "width 5 or 7");
  EXPECT_SAYS(chosen({.layout = "spiral"}, 7), "pddl, ");
  EXPECT_SAYS(chosen({.layout = "prime"}, 12), "11 or 13 members");
  EXPECT_SAYS(chosen({.layout = "prime"}, 12), "relpr");
  EXPECT_SAYS(chosen({.width = 3, .layout = "prime-groups"}, 10), "9 or 15 members");
  EXPECT_SAYS(chosen({.width = 8, .layout = "datum"}, 20), "too much for members of 1 GiB");
  EXPECT_SAYS(chosen({.strip = 0}, 7), "--strip 64K");
  EXPECT_SAYS(chosen({.tile = kKiB}, 7), "--tile");

  std::vector<Domain> domains = domains_of({3, 3, 3, 3});
  EXPECT_SAYS(chosen({.domains = domains}, 13), "slot 12 is in no domain");
  EXPECT_SAYS(chosen({.code = "raid5", .width = 5, .domains = domains}, 12), "of 4 together");
  EXPECT_SAYS(chosen({.layout = "pddl", .domains = domains}, 12), "--layout string");
  domains[1].slots.emplace_back(0);
  EXPECT_SAYS(chosen({.domains = domains}, 12), "slot 0 is in 'd0' and again in 'd1'");
}

TEST(Geometry, StripsSuitTheCodeAndTilesTheMember) {
  const Geometry odd =
      *choose_geometry({.code = "evenodd", .width = 8, .tile = 64 * kKiB}, 9, kTiB);
  EXPECT_EQ(odd.strip, 72 * kKiB);
  EXPECT_EQ(odd.layout->spec().tile, 1U);
  EXPECT_EQ(choose_geometry({.width = 10, .strip = kGiB}, 11, kTiB)->strip, 1636 * kKiB);

  for (const u32 members : {2, 5, 7, 12, 13, 24, 41}) {
    for (const u64 size : {32 * kMiB, 128 * kMiB, 4 * kGiB, 4 * kTiB}) {
      const Geometry geometry = *choose_geometry({}, members, size);
      const Layout& layout = *geometry.layout;
      const u64 rows = size / geometry.strip;
      EXPECT_LE(layout.disorder() * geometry.strip, std::max(kMiB, size / 400));
      EXPECT_GE(layout.stripes_within(rows) * layout.spec().width,
                rows * (members - layout.spec().spares) * 97 / 100);
      EXPECT_EQ(layout.spec().tile > 1, size >= 4 * kGiB && members - 1 > 4 * layout.spec().width);
    }
  }
  EXPECT_EQ(choose_geometry({.width = 4}, 41, 4 * kTiB)->layout->spec().tile, kMiB / kDefaultStrip);
}

TEST(Geometry, ASmallArrayRebuildsEvenlyInEveryWindow) {
  const Geometry geometry = *choose_geometry({.code = "raid5", .width = 4}, 13, 128 * kMiB);
  const Layout& layout = *geometry.layout;
  const u64 window = layout.stripes_within(32 * kMiB / geometry.strip);
  const u64 stripes = layout.stripes_within(110 * kMiB / geometry.strip);
  EXPECT_GE(1 / rebuild_load(layout, Stripe(0), stripes).busiest, 3.22);
  for (u64 first = 0; first + window <= stripes; first += 97) {
    EXPECT_LE(rebuild_load(layout, Stripe(first), window).moved_imbalance, 1.03);
  }
}

TEST(Geometry, AMigrationKeepsWhatIsNotNamed) {
  const Geometry md = *choose_geometry(
      {.code = "raid5", .layout = "left-symmetric", .strip = 32 * kKiB, .tile = 96 * kKiB}, 5,
      kGiB);
  EXPECT_EQ(choose_geometry({}, 5, kGiB, &md)->layout, md.layout);
  EXPECT_EQ(chosen({}, 6, &md), "raid5 6+0 left-symmetric");
  EXPECT_EQ(chosen({.code = "evenodd", .spares = 1, .layout = "pddl"}, 9, &md), "evenodd 5+1 pddl");
  EXPECT_EQ(chosen({.spares = 1, .layout = "pddl"}, 5, &md), "raid5 4+1 pddl");
  const Geometry grown = *choose_geometry({}, 6, kGiB, &md);
  EXPECT_EQ(grown.strip, 32 * kKiB);
  EXPECT_EQ(grown.layout->spec().tile, 3U);

  const Geometry seven = *choose_geometry({}, 7, kGiB);
  EXPECT_EQ(chosen({}, 9, &seven), "raid6 6+1 pddl");
  EXPECT_SAYS(chosen({}, 6, &seven), "--width up to 5");
  const GeometryRequest shelved{.domains = domains_of({2, 2, 2, 2})};
  EXPECT_EQ(chosen(shelved, 8, &seven), "raid6 6+1 string");
  const Geometry eight = *choose_geometry(shelved, 8, kGiB);
  EXPECT_SAYS(chosen({}, 9, &eight), "--domain");
}

TEST(Geometry, RegroupingKeepsTheSize) {
  const std::array lost{Slot(4)};
  const auto regroup = [&](const GeometryRequest& request, u32 members, u64 member_size) {
    const Geometry present = *choose_geometry(request, members, member_size);
    const SizeOf size_of = raw_size(member_size);
    return regroup_geometry(present, lost, member_size, *size_of(present), size_of);
  };
  for (u64 size = 64 * kMiB; size < 16 * kGiB; size = size * 3 + 64 * kKiB) {
    const Geometry after = *regroup({.code = "raid5", .layout = "prime-groups"}, 9, size);
    EXPECT_EQ(after.layout->spec().members, 8U);
    EXPECT_EQ(after.layout->spec().width, 4U) << size;
  }
  EXPECT_SAYS(regroup({.code = "raid5", .width = 5}, 5, kGiB).error().message, "replace");
  EXPECT_FALSE(regroup({.code = "mirror", .spares = 0}, 8, kGiB).ok());
  const Geometry shelved =
      *regroup({.width = 4, .spares = 0, .domains = domains_of({3, 3, 3, 3})}, 12, kGiB);
  EXPECT_EQ(shelved.layout->spec().domains, domains_of({3, 2, 3, 3}));
}

TEST(Forecast, RebuildAndReliability) {
  const Assumptions given{.drive = {.rate = kMiB}, .mttf = 1000 * kHour, .mttr = kHour};
  const auto figures = [&](const GeometryRequest& request, u32 members) {
    return *forecast(*choose_geometry(request, members, kGiB), kGiB, raw_size(kGiB), given);
  };
  expect_close(figures({.code = "raid5", .width = 4}, 13).rebuild, 1024 / 3.25);
  const Forecast plain = figures({.code = "raid5", .width = 9}, 9);
  expect_close(plain.rebuild, 1024);
  expect_close(plain.mttdl, 14125 * kHour);
  // Three independent groups fail three times as often as one.
  expect_close(figures({.code = "raid5", .width = 9, .layout = "orthogonal"}, 27).mttdl,
               plain.mttdl / 3, 0.02);
}

TEST(Forecast, TheRecommendationFollowsTheRisk) {
  const auto recommended = [](double mttf_hours) {
    const Comparison all =
        *compare({}, 13, 4 * kTiB, raw_size(4 * kTiB), {.mttf = mttf_hours * kHour});
    EXPECT_GE(all.candidates.size(), 6U);
    return all.candidates[all.recommended].geometry.code->name();
  };
  EXPECT_EQ(recommended(1e6), "raid6");
  EXPECT_EQ(recommended(2e4), "rs:3");
  EXPECT_EQ(recommended(2e3), "rs:3");
}

}  // namespace
}  // namespace weft
