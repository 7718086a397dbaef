// The size of the cache where none is set.
#include "lib/admin/default_cache.h"

#include <gtest/gtest.h>

#include "lib/admin/config.h"

namespace weft {
namespace {

constexpr u64 kUsual = 128 * kMiB;

Report array_of(u32 members, u64 size, u32 rotating, const GeometryRequest& request = {}) {
  Report report{.name = "tank", .geometry = *choose_geometry(request, members, size)};
  for (u32 slot = 0; slot < members; ++slot)
    report.members.push_back({.size = size, .rotating = slot < rotating});
  return report;
}

CacheRoom machine_of(u64 memory) {
  return {.memory = {.total = memory, .available = memory}, .folder_free = memory};
}

TEST(DefaultCache, FollowsTheArray) {
  EXPECT_EQ(cache_wanted(Report()), kUsual);
  EXPECT_EQ(cache_wanted(array_of(13, kGiB, 13)), kUsual);
  EXPECT_EQ(cache_wanted(array_of(7, 256 * kGiB, 0)), kUsual);
  EXPECT_EQ(cache_wanted(array_of(13, 8 * kTiB, 7)), 13 * kCachePerHardDisk);
  EXPECT_EQ(cache_wanted(array_of(13, 8 * kTiB, 0, {.rotating = true})), 13 * kCachePerHardDisk);
  EXPECT_LT(cache_wanted(array_of(13, 16 * kGiB, 13)), 13 * kCachePerHardDisk);
  const u64 flash = cache_wanted(array_of(13, kTiB, 6));
  EXPECT_GT(flash, kUsual);
  EXPECT_EQ(cache_wanted(array_of(13, 4 * kTiB, 0)) / (flash - kMiB), 4U);
}

TEST(DefaultCache, CoversTheIndexOfAFullShelfOnAModestMachine) {
  constexpr u64 kDisk = 8'000'000'000'000;
  Report report = array_of(13, kDisk, 13);
  report.format = 2;
  // A pointer of 16 bytes for each 341 blocks.
  EXPECT_GT(index_wanted(report), 13 * (kDisk / kBlockSize / 341) * 16);
  const u64 wanted = cache_wanted(report);
  EXPECT_EQ(wanted, 13 * kCachePerHardDisk + index_wanted(report));
  EXPECT_EQ(default_cache_size(wanted, machine_of(23 * kGiB)), wanted);
}

TEST(DefaultCache, MissingMembersHaveNoVote) {
  Report report = array_of(13, 8 * kTiB, 6);
  report.members[11].rotating.reset();
  report.members[12] = {};
  EXPECT_EQ(cache_wanted(report), 13 * kCachePerHardDisk);
}

TEST(DefaultCache, StaysWithinMemory) {
  EXPECT_EQ(default_cache_size(kGiB, machine_of(64 * kGiB)), kGiB);
  EXPECT_EQ(default_cache_size(kTiB, machine_of(16 * kGiB)), 2 * kGiB);
  EXPECT_EQ(default_cache_size(kUsual, machine_of(512 * kMiB)), 64 * kMiB);
  EXPECT_EQ(default_cache_size(kTiB, {}), kUsual);
  CacheRoom busy = machine_of(16 * kGiB);
  busy.memory.available = kGiB;
  EXPECT_EQ(default_cache_size(kTiB, busy), kGiB / 2);
}

TEST(DefaultCache, StaysWithinTheCgroup) {
  CacheRoom room = machine_of(64 * kGiB);
  for (const auto& [limit, size] : {std::pair{4096, 512}, {512, 128}, {256, 96}, {64, 8}, {1, 1}}) {
    room.memory.cgroup_limit = limit * kMiB;
    EXPECT_EQ(default_cache_size(kTiB, room), size * kMiB) << limit;
  }
}

TEST(DefaultCache, StaysWithinTheRuntimeFolder) {
  CacheRoom room = machine_of(64 * kGiB);
  for (const auto& [free, size] : {std::pair{1000, 1000}, {100, 128}, {16, 28}, {0, 1}}) {
    room.folder_free = free * kMiB;
    EXPECT_EQ(default_cache_size(kTiB, room), size * kMiB) << free;
  }
  room.own_file = 1000 * kMiB;
  EXPECT_EQ(default_cache_size(kTiB, room), 1000 * kMiB);
}

TEST(DefaultCache, ArraysShareAnEighth) {
  CacheRoom room = machine_of(16 * kGiB);
  room.other_files = 768 * kMiB;
  EXPECT_EQ(default_cache_size(kTiB, room), 512 * kMiB);
  room.other_files = 4 * kGiB;
  EXPECT_EQ(default_cache_size(kTiB, room), kUsual);
}

TEST(DefaultCache, OneThatExistsStaysWithinReason) {
  CacheRoom room = machine_of(16 * kGiB);
  EXPECT_EQ(default_cache_size(kGiB, room, 700 * kMiB), 700 * kMiB);
  EXPECT_EQ(default_cache_size(kGiB, room, 4 * kMiB), kGiB);
  EXPECT_EQ(default_cache_size(kTiB, room, 3 * kGiB), 2 * kGiB);
  room.other_files = 4 * kGiB;
  EXPECT_EQ(default_cache_size(kGiB, room, kGiB), kGiB);
}

TEST(DefaultCache, OnlyItsOwnKeySetsIt) {
  Config config;
  ASSERT_TRUE(apply(config, {"window", "3"}));
  EXPECT_FALSE(apply(config, {"cache-size", "1K"}));
  EXPECT_FALSE(config.cache_size_set);
  ASSERT_TRUE(apply(config, {"cache-size", "128M"}));
  EXPECT_TRUE(config.cache_size_set);
  ASSERT_TRUE(apply(config, {"cache-size", "Auto"}));
  EXPECT_FALSE(config.cache_size_set);
}

}  // namespace
}  // namespace weft
