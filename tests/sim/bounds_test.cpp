// Loads that press on the world's bounds: the engine's memory, and how long a client waits.
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr u64 kQueueDepth = 256;

SIM_TEST(Bounds, QueuedTrimsOfFragmentedSpaceShareABudget) {
  constexpr u64 kTrimBlocks = 32 * kMiB / kBlockSize;
  const Blueprint plan{.code = "raid6", .width = 6, .members = 7, .spares = 1, .lanes = 16};
  const Geometry geometry = *plan.geometry();
  world.settings.cache_size = 32 * kMiB;
  co_await world.create_real(geometry, 4 * kTiB);
  world.expect(co_await world.start(), "start");
  for (u64 index = 0; index < kQueueDepth * kTrimBlocks; index += 8 * geometry.data_blocks())
    (void)co_await world.write(block(index));
  co_await restart(world);

  Group trims;
  for (u64 i = 0; i < kQueueDepth; ++i)
    trims.spawn(world.zero({block(i * kTrimBlocks).first, block((i + 1) * kTrimBlocks).first}));
  while (trims.running() > 0 && world.first_fault().empty()) co_await sleep_for(20us);
  // Without a budget they would also take minutes to finish.
  if (!world.first_fault().empty()) world.crash(Crash::kKill);
  co_await trims.join();
  co_await world.verify();
}

SIM_TEST(Bounds, QueuedDegradedReadsOfAWideCodeShareABudget) {
  const Blueprint plan{.code = "evenodd", .width = 31, .layout = "fixed", .members = 31};
  const u64 stripe = plan.geometry()->data_blocks();
  co_await create_and_start(world, plan, 4 * stripe);
  co_await fill(world, world.everything());
  for (const u32 slot : {0, 1}) world.expect(co_await world.engine->fail(Slot(slot)), "fail");
  co_await restart(world);

  std::vector<Sectors> missing;
  for (u64 index = 0; index < 4 * stripe; ++index) {
    if (world.engine->locate(block(index).offset())->place.slot < Slot(2))
      missing.push_back(block(index));
  }
  Group reads;
  for (u64 i = 0; i < kQueueDepth; ++i) reads.spawn(world.read(missing[i % missing.size()]));
  co_await reads.join();
}

Task<Status> set_job_rate(World& world, u64 rate) {
  world.settings.job_rate = rate;
  const Status status = co_await world.engine->configure(world.settings);
  world.expect(status, "set");
  co_return status;
}

// Leaves a migration in a step that began at full speed and goes on at a crawl, and dirty blocks
// all over the data that it has to move.
Task<> slow_a_migration_down(World& world) {
  const Blueprint from{.code = "raid5", .width = 4, .members = 4, .lanes = 16};
  const Blueprint to{.code = "raid5", .width = 5, .members = 5, .lanes = 16};
  constexpr u64 kBlocks = 32 * kMiB / kBlockSize;
  co_await create_and_start(world, from, kBlocks, kBlocks);
  co_await fill(world, world.everything());
  MigrationRequest request{.geometry = *to.geometry(), .keep_size = true};
  for (u32 slot = 0; slot < 4; ++slot) request.members.push_back({.slot = Slot(slot)});
  request.members.push_back({.disk = world.open_disk(world.add_medium(world.media[0].size))});
  const Result<MigrationForecast> forecast = co_await world.engine->migrate(request);
  EXPECT_TRUE(forecast.ok());
  while (world.media[4].traffic.bytes_written < 512 * kKiB) co_await sleep_for(100us);

  (void)co_await set_job_rate(world, 64 * kKiB);
  for (u64 index = 0; index < kBlocks; index += kBlocks / 16)
    (void)co_await world.write(block(index));
  EXPECT_TRUE(world.engine->report().next_geometry.has_value());
}

SIM_TEST(Bounds, ALowerJobRateDoesNotHoldAFlushBehindAMigration) {
  co_await slow_a_migration_down(world);
  (void)co_await world.flush();
  co_await world.wait_for_jobs();
  co_await world.verify();
}

SIM_TEST(Bounds, RaisingTheJobRateAgainDoesNotHoldARead) {
  co_await slow_a_migration_down(world);
  Group waiting;
  waiting.spawn(world.flush());
  co_await sleep_for(3s);
  waiting.spawn(set_job_rate(world, 0));
  co_await sleep_for(1s);
  const Instant began = now();
  (void)co_await world.read(block(1));
  EXPECT_LT((now() - began) / 1ms, 1000);
  co_await waiting.join();
  co_await world.wait_for_jobs();
  co_await world.verify();
}

}  // namespace
}  // namespace weft::sim
