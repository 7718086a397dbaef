// Giving trimmed space back to the members.
#include "lib/store/areas.h"
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr Duration kGivenBackWithin = 10s;
const Blueprint kWideStrips{.code = "raid6", .width = 5, .members = 5, .lanes = 16};
constexpr u64 kStripeBlocks = 48;
constexpr u64 kStoredPerStripe = 80;

Sectors stripes(u64 first, u64 end) { return {8 * kStripeBlocks * first, 8 * kStripeBlocks * end}; }

// The blocks of its data area that take up space.
u64 blocks_held(const World& world, const Medium& medium) {
  const auto [first, end] = data_area(world, medium);
  u64 held = 0;
  for (u64 block = first; block < end; ++block) held += medium.image.written(block) ? 1 : 0;
  return held;
}

u64 blocks_held(const World& world) {
  u64 held = 0;
  for (const Medium& medium : world.media) held += blocks_held(world, medium);
  return held;
}

Task<> start_full(World& world, u64 count) {
  co_await create_and_start(world, kWideStrips, count * kStripeBlocks);
  co_await fill(world, world.everything());
  co_await restart(world);
  EXPECT_EQ(blocks_held(world), count * kStoredPerStripe);
}

Task<> until_a_discard(World& world) {
  const Instant deadline = now() + kGivenBackWithin;
  while (total_discards(world) == 0 && now() < deadline) co_await sleep_for(1ms);
  EXPECT_GT(total_discards(world), 0U);
}

SIM_TEST(Discards, DataAndParityAreGivenBackInOneCommandAMember) {
  co_await start_full(world, 50);
  (void)co_await world.zero(stripes(5, 45));
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(blocks_held(world), 10 * kStoredPerStripe);
  EXPECT_EQ(total_discards(world), 5U);
  unplug(world, 0);
  unplug(world, 1);
  co_await world.verify();
}

SIM_TEST(Discards, CommandsReachAcrossEmptySpareCellsButNotAcrossData) {
  const Blueprint plan{.code = "raid6", .width = 5, .members = 6, .spares = 1, .lanes = 16};
  co_await create_and_start(world, plan, 120 * kStripeBlocks);
  co_await fill(world, world.everything());
  (void)co_await world.zero(stripes(0, 60));
  (void)co_await world.zero(stripes(61, 120));
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(blocks_held(world), kStoredPerStripe);
  EXPECT_LE(total_discards(world), 6 * 6U);  // Each member has twenty spare cells.
  co_await world.verify();
}

SIM_TEST(Discards, SmallTrimsAreGivenBackAndParityStaysWhileItIsNeeded) {
  co_await start_full(world, 2);
  (void)co_await world.zero(block(0));
  co_await sleep_for(4900ms);
  (void)co_await world.zero(block(16));  // In the same lane, and still in the cache.
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(blocks_held(world), 2 * kStoredPerStripe - 2);
  (void)co_await world.zero(block(32));
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(blocks_held(world), 2 * kStoredPerStripe - 5);
  co_await world.verify();
}

// With its journal gone, the array goes back to the last checkpoint.
Task<> cut_and_lose_the_journal(World& world) {
  world.crash(Crash::kKill);
  (void)co_await world.stop();
  for (Medium& medium : world.media) {
    const Areas areas = world.areas_of(medium);
    for (u64 block = 0; block < world.journal_blocks; ++block)
      medium.image.write(areas.journal(block).value / kBlockSize, zero_block(), 0);
  }
  world.expect(co_await world.start(), "start");
  if (!world.engine) co_return;
  const UncountedBuffer buffer(world.everything().bytes());
  world.expect(co_await world.engine->device().read(ArrayOffset(0), buffer.bytes()), "read");
}

SIM_TEST(Discards, WaitForACheckpoint) {
  co_await start_full(world, 4);
  for (u64 stripe = 0; stripe < 3; ++stripe) {  // Never idle for long enough to take one anyway.
    if (stripe > 0) co_await sleep_for(2s);
    (void)co_await world.zero(stripes(stripe, stripe + 1));
  }
  co_await until_a_discard(world);
  co_await sleep_for(100ms);
  EXPECT_EQ(blocks_held(world), kStoredPerStripe);
  co_await cut_and_lose_the_journal(world);
}

SIM_TEST(Discards, ZerosThatAreNewerThanTheCheckpointOfAPassAreLeft) {
  co_await start_full(world, 4);
  for (Medium& medium : world.media) medium.discard_delay = 100ms;
  (void)co_await world.zero(stripes(0, 1));
  (void)co_await world.zero({stripes(2, 3).first, stripes(2, 3).first + 128});
  co_await until_a_discard(world);
  (void)co_await world.zero(stripes(2, 3));
  co_await sleep_for(2s);
  EXPECT_EQ(blocks_held(world), 3 * kStoredPerStripe - 16);
  co_await cut_and_lose_the_journal(world);
}

SIM_TEST(Discards, AWriteWaitsForTheDiscardOfItsPlaceAndOthersDoNot) {
  co_await start_full(world, 4);
  for (Medium& medium : world.media) medium.discard_delay = 1s;
  (void)co_await world.zero(stripes(0, 2));
  co_await until_a_discard(world);
  const Instant began = now();
  (void)co_await world.read(stripes(2, 3));
  (void)co_await world.write(stripes(3, 4), true);
  EXPECT_LT((now() - began) / 1ms, 100);
  (void)co_await world.write(stripes(0, 1), true);
  co_await sleep_for(2s);
  co_await restart(world);
  co_await world.verify();
  EXPECT_EQ(blocks_held(world), 3 * kStoredPerStripe);
}

SIM_TEST(Discards, AnOrderlyStopGivesBackWhatIsPending) {
  co_await start_full(world, 8);
  (void)co_await world.zero(stripes(0, 6));
  co_await restart(world);
  EXPECT_EQ(blocks_held(world), 2 * kStoredPerStripe);
  co_await world.verify();
}

SIM_TEST(Discards, SlowOnesDoNotHoldUpAStop) {
  co_await start_full(world, 40);
  for (Medium& medium : world.media) medium.discard_delay = 500ms;
  for (u64 stripe = 0; stripe < 40; stripe += 2)
    (void)co_await world.zero(stripes(stripe, stripe + 1));
  const Instant began = now();
  world.expect(co_await world.stop(), "stop");
  EXPECT_LT((now() - began) / 1ms, 3000);
  EXPECT_LT(blocks_held(world), 40 * kStoredPerStripe);
}

SIM_TEST(Discards, TheSettingTakesEffectAtOnce) {
  co_await start_full(world, 4);
  (void)co_await world.zero(stripes(0, 1));
  world.settings.discard = false;
  world.expect(co_await world.engine->configure(world.settings), "set");
  (void)co_await world.zero(stripes(1, 2));
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(total_discards(world), 0U);
  world.settings.discard = true;
  world.expect(co_await world.engine->configure(world.settings), "set");
  (void)co_await world.zero(stripes(3, 4));
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(blocks_held(world), 3 * kStoredPerStripe);
}

SIM_TEST(Discards, AMemberThatRefusesIsNeitherBlamedNorAskedOnAndOn) {
  co_await start_full(world, 20);
  world.media[0].faults.discard_error = 1;
  world.media[1].can_discard = false;
  for (u64 stripe = 0; stripe < 20; stripe += 2) {
    (void)co_await world.zero(stripes(stripe, stripe + 1));
    co_await sleep_for(kGivenBackWithin);
  }
  EXPECT_EQ(world.media[0].discards, 3U);
  EXPECT_EQ(blocks_held(world, world.media[2]), 10 * 16U);
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  EXPECT_EQ(world.engine->report().members[0].errors.write, 0U);
}

SIM_TEST(Discards, AMemberThatWasAwayGetsItsShareOnceItHasCaughtUp) {
  co_await start_full(world, 8);
  unplug(world, 0);
  (void)co_await world.zero(stripes(0, 6));
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(blocks_held(world, world.media[1]), 2 * 16U);
  EXPECT_EQ(blocks_held(world, world.media[0]), 8 * 16U);
  world.media[0].plugged = true;
  co_await sleep_for(3 * kGivenBackWithin);
  EXPECT_EQ(blocks_held(world), 2 * kStoredPerStripe);
  co_await world.verify();
}

SIM_TEST(Discards, OneThatTimesOutOnAnExportAndLandsLateIsRepaired) {
  co_await start_full(world, 4);
  Medium& medium = world.media[0];
  medium.remote = true;
  medium.discard_delay = 10ms;
  (void)co_await world.zero(stripes(0, 2));
  while (medium.discards == 0 && now() < 2h) co_await sleep_for(1ms);
  medium.hang = Hang::kWrites;
  co_await sleep_for(world.settings.member_timeout + 1s);
  EXPECT_FALSE(medium.late_writes.empty());
  medium.hang = Hang::kNone;
  co_await sleep_for(kGivenBackWithin);
  co_await fill(world, stripes(0, 2));
  co_await sleep_for(1s);
  medium.land_late_writes(world.random);
  co_await sleep_for(10min);
  unplug(world, 1);
  unplug(world, 2);
  co_await world.verify();
}

SIM_TEST(Discards, AHugeArrayCostsOnlyWhatWasTrimmed) {
  const Blueprint plan{.code = "raid6", .width = 6, .members = 7, .spares = 1, .lanes = 16};
  co_await world.create_real(*plan.geometry(), 16 * kTiB, true);
  world.expect(co_await world.start(), "start");
  const Sectors all = world.everything();
  const u64 stripe = 8 * plan.geometry()->data_blocks();
  for (const u64 first : {u64{0}, round_down(all.end / 2, stripe)})
    co_await fill(world, {first, first + stripe});
  co_await restart(world);
  reset_traffic(world);
  // More ranges than are kept apart.
  const u64 piece = round_down(all.end / 10'000, stripe);
  for (u64 first = 0; first + piece <= all.end; first += 2 * piece)
    (void)co_await world.zero({first, first + piece / 2});
  (void)co_await world.zero(all);
  co_await sleep_for(kGivenBackWithin);
  EXPECT_EQ(total_discards(world), 12U);
  EXPECT_LT(total_traffic(world).reads, 100U);
}

}  // namespace
}  // namespace weft::sim
