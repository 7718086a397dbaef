// Counting the space that is in use.
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

Task<u64> space_in_use(World& world) {
  co_await sleep_for(11min);
  co_await world.engine->count_space();
  co_await sleep_for(1min);
  co_return world.engine->report().used.value_or(1);
}

SIM_TEST(Space, FollowsWritesAndTrimsOnALargeArray) {
  const Geometry geometry =
      *Blueprint{.code = "raid6", .width = 5, .members = 7, .lanes = 16}.geometry();
  co_await world.create_real(geometry, 8 * kTiB, true);
  world.expect(co_await world.start(), "start");
  EXPECT_EQ(co_await space_in_use(world), 0U);
  const u64 far = round_down(world.everything().end / 3, 8);
  co_await fill(world, {0, 4096});
  co_await fill(world, {far, far + 2048});
  EXPECT_EQ(co_await space_in_use(world), 3 * kMiB);
  (void)co_await world.zero({1024, 3072});
  EXPECT_EQ(co_await space_in_use(world), 2 * kMiB);
  world.settings.probe_interval = {};
  co_await restart(world);
  EXPECT_EQ(co_await space_in_use(world), 2 * kMiB);
  reset_traffic(world);
  co_await space_in_use(world);
  EXPECT_EQ(total_traffic(world).reads, 0U);
}

// Every other block is allocated, which is more extents than a count will look at.
SIM_TEST(Space, IsEstimatedBeyondTheBudget) {
  const Geometry geometry =
      *Blueprint{.code = "raid0", .width = 2, .members = 2, .lanes = 64}.geometry();
  co_await world.create_real(geometry, 4 * kGiB, true);
  for (Medium& medium : world.media) medium.image.share_equal_blocks();
  world.expect(co_await world.start(), "start");
  const UncountedBuffer buffer(kMiB);
  for (u64 at = 0; at < kMiB; ++at) buffer.bytes()[at] = at / kBlockSize % 2;
  constexpr u64 kWritten = 1200 * kMiB;
  for (u64 at = 0; at < kWritten; at += kMiB)
    world.expect(co_await world.engine->device().write(ArrayOffset(at), buffer.bytes(), false),
                 "write");
  const u64 used = co_await space_in_use(world);
  EXPECT_NE(used, kWritten / 2);
  EXPECT_NEAR(static_cast<double>(used), kWritten / 2.0, kWritten / 100.0);
}

}  // namespace
}  // namespace weft::sim
