// The upgrade from format 1 to format 2.
#include "tests/sim/format2_checks.h"
#include "tests/sim/table_pages.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

// Members of format 1 whose gap has room for about eight spare places.
Task<> begin_in_format_1(World& world, Blueprint plan, u64 blocks) {
  world.format = 1;
  co_await create_and_start(world, plan, blocks, 3400);
  co_await stream(world, world.everything());
}

Task<UpgradeForecast> upgrade(World& world, bool dry_run = false) {
  const Result<UpgradeForecast> forecast = co_await world.engine->upgrade(dry_run);
  world.expect(forecast ? Status() : forecast.error(), "upgrade");
  co_return forecast ? *forecast : UpgradeForecast();
}

FORMAT_2_TEST(AnUpgradedArrayGainsItAll) {
  world.settings.cache_size = 8 * kMiB;
  co_await begin_in_format_1(world, kRaid5, 15'000);
  const u64 size = world.engine->report().size;
  const UpgradeForecast forecast = co_await upgrade(world, true);
  EXPECT_EQ(forecast.members_to_convert, 4U);
  co_await restart(world);
  EXPECT_EQ(label_on(world.media[0]).value_or(Label()).version, 1U);

  co_await upgrade(world);
  for (u64 index = 0; world.engine->report().job; index += 97) {
    EXPECT_EQ(world.engine->report().failures_tolerated, 1U);
    (void)co_await world.write(block(index % 15'000), true);
  }
  EXPECT_EQ(world.engine->report().format, 2U);
  EXPECT_EQ(world.engine->report().size, size);
  for (const Medium& medium : world.media)
    EXPECT_TRUE(label_on(medium).value_or(Label()).areas.indexed);
  co_await cut_power_and_verify(world);
  const double amplification = co_await amplification_of_overwrite(world);
  EXPECT_LT(amplification, 1.7);
  co_await expect_clean_scrub(world);
  const UpgradeForecast again = co_await upgrade(world);
  EXPECT_EQ(again.members_to_convert, 0U);
}

// After a migration the data wraps round the end of the ring, where the room must come from.
FORMAT_2_TEST(AnArrayThatHasMigratedIsUpgradedToo) {
  co_await begin_in_format_1(world, kRaid5, 15'000);
  Blueprint longer = kRaid5;
  longer.lanes = 2;
  co_await migrate_in_place(world, longer, true);
  const UpgradeForecast forecast = co_await upgrade(world);
  EXPECT_TRUE(forecast.migrates);
  const Status cancelled = co_await world.engine->cancel_migration();
  EXPECT_TRUE(mentions(cancelled, "no way back"));
  co_await world.wait_for_jobs();
  for (const Medium& medium : world.media) EXPECT_TRUE(world.areas_of(medium).indexed);
  co_await cut_power_and_verify(world);
  co_await expect_clean_scrub(world);
}

// Two members cannot read one block of the same stripe for a while, which is more than raid5 bears.
FORMAT_2_TEST(AnUpgradeGivesNothingUpForAPassingFault) {
  co_await begin_in_format_1(world, kRaid5, 1500);
  co_await restart(world);
  const Location where = *world.engine->locate(block(700).offset());
  for (const size_t position : {0, 1}) {
    const u64 at = where.stripe[position].offset.value / kBlockSize;
    world.medium_at(where.stripe[position].path).faults.unreadable = {at, at + 1};
  }
  co_await upgrade(world);
  co_await sleep_for(30s);
  EXPECT_TRUE(world.engine->report().job.has_value());
  for (Medium& medium : world.media) medium.faults = {};
  co_await checkpoint(world);
  co_await world.wait_for_jobs();
  co_await world.verify();
  co_await expect_clean_scrub(world);
}

// The stripes with a block in one segment span a whole round of tiles, which is over 64 MiB here.
FORMAT_2_TEST(AnUpgradeRepairsABadBlockAmongLongTiles) {
  world.format = 1;
  const Blueprint plan{.code = "raid5", .width = 4, .members = 9, .lanes = 4};
  Geometry geometry = *plan.geometry();
  geometry.layout = geometry.layout->retiled(1024, 0);  // Filled in order, as on hard disks.
  co_await world.create(geometry, 9 * 24'576, 3400, 256);
  world.expect(co_await world.start(), "start");
  const Sectors some{0, 8 * 1200};
  co_await stream(world, some);
  co_await restart(world);
  rot(world, 700, 0);
  world.expect(co_await world.engine->scrub(true), "scrub");  // It only checks, and holds repairs.
  co_await world.wait_for_jobs();
  rot(world, 900, 1);
  co_await upgrade(world);
  co_await world.wait_for_jobs();
  for (const Medium& medium : world.media) EXPECT_TRUE(world.areas_of(medium).indexed);
  co_await expect_clean_scrub(world);
}

FORMAT_2_TEST(AMemberWithoutRoomStaysPacked) {
  world.format = 1;
  co_await create_and_start(world, kRaid5, 300);
  co_await stream(world, world.everything());
  const UpgradeForecast forecast = co_await upgrade(world);
  EXPECT_EQ(forecast.members_without_room, 4U);
  co_await world.wait_for_jobs();
  co_await cut_power_and_verify(world);
  EXPECT_EQ(world.engine->report().format, 2U);

  for (Medium& medium : world.media) medium.size += 4 * kMiB;
  const UpgradeForecast again = co_await upgrade(world);
  EXPECT_EQ(again.members_to_convert, 4U);
  co_await world.wait_for_jobs();
  co_await cut_power_and_verify(world);
}

}  // namespace
}  // namespace weft::sim
