// Format 2's intent log: a flush of a few blocks is cheap, and keeps them.
#include "tests/sim/format2_checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

Task<> begin_with_a_logged_block(World& world, Blueprint plan) {
  world.rotation = Rotation::kAll;
  co_await create_and_start(world, plan, 60, 64);
  co_await fill(world, world.everything());
  co_await restart(world);
  co_await sleep_for(10ms);
  reset_traffic(world);
  (void)co_await world.write(block(7));
  (void)co_await world.flush();
}

FORMAT_2_TEST(AFlushOfAFewBlocksReadsNothing) {
  co_await begin_with_a_logged_block(world, kWide);
  EXPECT_EQ(total_traffic(world).reads, 0U);
  EXPECT_EQ(total_traffic(world).flushes, 4U);
  const auto holds_it = [](const Medium& medium) { return medium.traffic.flushes > 0; };
  for (int lost = 0; lost < 2; ++lost) {
    Medium& holder = *std::ranges::find_if(world.media, holds_it);
    holder.plugged = false;
    holder.traffic = {};
  }
  co_await cut_power_and_verify(world);
  co_await cut_power_and_verify(world);
}

FORMAT_2_TEST(AScrubFindsNoDamageUnderAFlushedOverwrite) {
  co_await begin_with_a_logged_block(world, kMirror);
  rot(world, 7, 0);
  co_await expect_clean_scrub(world);
}

FORMAT_2_TEST(ALoggedBlockIsCarriedToNewMembers) {
  co_await begin_with_a_logged_block(world, kMirror);
  for (const u32 slot : {0, 1}) {
    const DiskPtr disk = world.open_disk(world.add_medium(world.media[0].size));
    world.expect(co_await world.engine->replace(Slot(slot), disk), "replace");
    co_await world.wait_for_jobs();
  }
  EXPECT_GT(world.engine->report().dirty_bytes, 0U);
  for (const u32 medium : {0, 1, 2}) world.media[medium].plugged = false;
  co_await cut_power_and_verify(world);
}

// Each checkpoint carries the block to the other half, and the member has it in just one.
Task<> return_without_the_log(World& world, u64 checkpoints) {
  co_await begin_with_a_logged_block(world, kMirror);
  co_await checkpoint(world);
  unplug(world, 0);
  for (u64 i = 0; i < checkpoints; ++i) co_await checkpoint(world);
  world.media[0].plugged = true;
  world.expect(co_await world.engine->online(world.open_disk(world.media[0]), false), "online");
  co_await world.wait_for_jobs();
  EXPECT_GT(world.engine->report().dirty_bytes, 0U);
  world.media[1].plugged = false;
  co_await cut_power_and_verify(world);
}

TEST(Format2, AMemberThatLacksALoggedBlockHasMissedSomething) {
  for (const u64 checkpoints : {1, 2}) {
    const auto scenario = [=](World& world) { return return_without_the_log(world, checkpoints); };
    EXPECT_EQ(simulate(1, scenario, 2), "");
  }
}

FORMAT_2_TEST(ALoggedBlockDoesNotComeBackOverATrim) {
  co_await begin_with_a_logged_block(world, kRaid5);
  (void)co_await world.zero(world.everything(), true);
  co_await cut_power_and_verify(world);
}

FORMAT_2_TEST(LoggedBlocksFitIntoASmallerCache) {
  co_await begin_with_a_logged_block(world, kRaid5);
  const Sectors three{80, 104};
  (void)co_await world.write(three, true);
  EXPECT_EQ(world.engine->report().logged_blocks, 4U);
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  world.settings.cache_size = 32 * kKiB;
  world.expect(co_await world.start(true), "start");
  if (world.engine) co_await world.verify();
}

}  // namespace
}  // namespace weft::sim
