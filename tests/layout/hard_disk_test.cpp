// The geometry that hard disks get, and the time that they take to rebuild.
#include "lib/base/random.h"
#include "lib/layout/family.h"
#include "lib/model/hard_disks.h"
#include "lib/model/rebuild_time.h"
#include "tests/layout/specs.h"

namespace weft {
namespace {

constexpr u64 kLargeDisk = 8'000'000'000'000;

u64 tile_bytes(const Geometry& geometry) { return geometry.strip * geometry.layout->spec().tile; }

Geometry on_hard_disks(GeometryRequest request, u32 members, u64 size = kLargeDisk) {
  request.rotating = true;
  return *choose_geometry(request, members, size);
}

void expect_in_order(const Geometry& geometry, u64 strip, u64 tile) {
  EXPECT_EQ(geometry.strip, strip);
  EXPECT_EQ(tile_bytes(geometry), tile);
  EXPECT_TRUE(has_tiles_in_order(*geometry.layout));
}

void expect_same(const Geometry& a, const Geometry& b) {
  EXPECT_EQ(a.strip, b.strip);
  EXPECT_EQ(a.layout->spec(), b.layout->spec());
  EXPECT_EQ(a.layout->tile_stride(), b.layout->tile_stride());
}

TEST(HardDisks, LargeOnesFillLongTilesInOrder) {
  for (const u32 members : {2, 5, 7, 13, 14, 40}) {
    const Geometry geometry = on_hard_disks({}, members);
    expect_in_order(geometry, kHardDiskStrip, kHardDiskTile);
    const Layout& layout = *geometry.layout;
    std::vector<Cell> first(layout.spec().width);
    std::vector<Cell> last(first.size());
    layout.place(Stripe(0), {}, first);
    layout.place(Stripe(layout.spec().tile - 1), {}, last);
    for (Cell& cell : first) cell.row = cell.row + (layout.spec().tile - 1);
    EXPECT_EQ(first, last);
  }
}

TEST(HardDisks, SmallerOnesGetLessAndTinyOnesNothing) {
  u64 before = 0;
  for (u64 size = 32 * kMiB; size <= kTiB; size *= 2) {
    const Geometry geometry = on_hard_disks({}, 13, size);
    EXPECT_GE(tile_bytes(geometry), std::exchange(before, tile_bytes(geometry)));
    EXPECT_EQ(has_tiles_in_order(*geometry.layout), size >= 8 * kGiB);
    if (size < 8 * kGiB) {
      expect_same(geometry, *choose_geometry({}, 13, size));
    } else {
      EXPECT_GE(size / geometry.strip, 4 * geometry.layout->period_rows());
    }
  }
  expect_in_order(on_hard_disks({}, 13, 8 * kGiB), 256 * kKiB, kMiB);
}

TEST(HardDisks, OtherMembersNeverGetTilesInOrder) {
  expect_same(*choose_geometry({.rotating = false}, 13, kLargeDisk),
              *choose_geometry({}, 13, kLargeDisk));
  // The allowance of disorder is less than one of these strips.
  const Geometry coarse =
      *choose_geometry({.width = 4, .strip = 2 * kMiB, .tile = 4 * kMiB}, 13, 512 * kMiB);
  EXPECT_GT(coarse.layout->tile_stride(), 1U);
}

TEST(HardDisks, WhatIsNamedStays) {
  expect_in_order(on_hard_disks({.strip = 64 * kKiB}, 13), 64 * kKiB, kHardDiskTile);
  expect_in_order(on_hard_disks({.tile = 64 * kMiB}, 13), kHardDiskStrip, 64 * kMiB);
  expect_in_order(on_hard_disks({.tile = 384 * kKiB}, 13), 128 * kKiB, 384 * kKiB);
  expect_in_order(on_hard_disks({.strip = kMiB, .tile = 3 * kMiB}, 13), kMiB, 3 * kMiB);
  EXPECT_EQ(tile_bytes(on_hard_disks({.tile = 64 * kKiB}, 13)), 64 * kKiB);
  // A stripe's limit cuts the strip short, and the tile is none the shorter.
  expect_in_order(on_hard_disks({.strip = kGiB}, 13), kMaxStripeBytes / 8, kHardDiskTile);
  expect_in_order(on_hard_disks({.layout = "left-symmetric"}, 40), 256 * kKiB, kHardDiskTile);
}

// Whatever works on other members works here, with the same code, width and spares.
void expect_no_worse(const GeometryRequest& request, u32 members, u64 size, u32& lengthened) {
  const Result<Geometry> usual = choose_geometry(request, members, size);
  if (!usual) return;
  const Geometry geometry = on_hard_disks(request, members, size);
  const LayoutSpec& spec = geometry.layout->spec();
  SCOPED_TRACE(fmt::format("{} {} on {} of {}", geometry.code->name(), spec.name, members, size));
  EXPECT_EQ(geometry.code->name(), usual->code->name());
  EXPECT_EQ(spec.width, usual->layout->spec().width);
  EXPECT_EQ(spec.spares, usual->layout->spec().spares);
  EXPECT_EQ(geometry.strip % (geometry.code->elements() * kBlockSize), 0U);
  EXPECT_LE(geometry.strip * spec.width, kMaxStripeBytes);
  if (!has_tiles_in_order(*geometry.layout)) return expect_same(geometry, *usual);
  ++lengthened;
  EXPECT_LE(geometry.layout->disorder() * geometry.strip, size / 1000);
}

TEST(HardDisks, EveryLayoutAndCodeLeavesRoomForAMigration) {
  u32 lengthened = 0;
  for (const u64 size : {8 * kGiB, 64 * kGiB, kLargeDisk}) {
    for (const LayoutFamily* family : families()) {
      for (const u32 members : {7, 9, 14})
        expect_no_worse({.layout = std::string(family->name)}, members, size, lengthened);
    }
    for (const char* code : {"raid0", "mirror", "evenodd", "xcode", "liberation", "ida:2", "rs:3"})
      expect_no_worse({.code = code}, 13, size, lengthened);
    expect_no_worse({.domains = domains_of({3, 3, 3, 3})}, 12, size, lengthened);
  }
  EXPECT_GE(lengthened, 80U);
}

TEST(HardDisks, AMigrationChangesTilesOnlyIfAsked) {
  const Geometry old = *choose_geometry({}, 13, kLargeDisk);
  EXPECT_EQ(choose_geometry({}, 13, kLargeDisk, &old)->layout, old.layout);
  const Geometry tiled = *choose_geometry({.rotating = true}, 13, kLargeDisk, &old);
  expect_same(tiled, on_hard_disks({}, 13));
  expect_same(*choose_geometry({.rotating = true}, 13, kLargeDisk, &tiled), tiled);
  expect_same(*choose_geometry({.rotating = false}, 13, kLargeDisk, &tiled), old);

  EXPECT_EQ(choose_geometry({}, 13, kLargeDisk, &tiled)->layout, tiled.layout);
  for (const u32 members : {12, 14}) {
    expect_in_order(*choose_geometry({}, members, kLargeDisk, &tiled), kHardDiskStrip,
                    kHardDiskTile);
  }
  expect_in_order(*choose_geometry({.strip = 128 * kKiB}, 13, kLargeDisk, &tiled), 128 * kKiB,
                  kHardDiskTile);
}

TEST(HardDisks, RebuildCostAgreesWithAWalkOverTheTiles) {
  for (const Drive& drive : {Drive(), Drive{.seek = 0.008, .revolution = 0.004, .rate = 3e8}}) {
    for (const u64 tile : {64 * kKiB, 512 * kKiB, 8 * kMiB}) {
      for (const u64 one_in : {2, 5, 30}) {
        Random random(one_in);
        constexpr u32 kTiles = 200'000;
        const double each = static_cast<double>(tile) / drive.rate;
        double time = 0;
        double gap = 0;
        for (u32 i = 0; i < kTiles; ++i) {
          if (random.one_in(one_in)) {
            time += each + std::min(std::exchange(gap, 0), drive.seek / 16 + drive.revolution / 2);
          } else {
            gap += each;
          }
        }
        const double passes = time / (kTiles * each);
        EXPECT_NEAR(passes_to_move(1.0 / static_cast<double>(one_in), tile, drive), passes,
                    passes * 0.04);
      }
    }
  }
  EXPECT_EQ(passes_to_move(0.25, kMiB, {.seek = 0, .revolution = 0}), 0.25);
}

TEST(HardDisks, OnlyLongTilesMakeARebuildFast) {
  const auto speedup = [](const Geometry& geometry, bool rotating) {
    return rebuild_speedup(geometry, balance_of(*geometry.layout), Drive(), rotating);
  };
  const Geometry usual = *choose_geometry({}, 13, kLargeDisk);
  const Geometry tiled = on_hard_disks({}, 13);
  EXPECT_NEAR(speedup(usual, true), kRebuildEfficiency, 0.01);
  EXPECT_EQ(speedup(tiled, false), speedup(usual, false));
  EXPECT_LT(speedup(tiled, true), kRebuildEfficiency * speedup(tiled, false));
  EXPECT_GT(speedup(tiled, true), 0.85 * kRebuildEfficiency * speedup(tiled, false));
  EXPECT_EQ(speedup(on_hard_disks({.spares = 0}, 13), true), 1);
}

}  // namespace
}  // namespace weft
