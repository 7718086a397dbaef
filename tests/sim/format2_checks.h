// Steps and checks that the tests of format 2 share.
#pragma once

#include "tests/sim/checks.h"

namespace weft::sim {

inline const Blueprint kWide{.code = "raid6", .width = 8, .members = 8, .lanes = 4};

#define FORMAT_2_TEST(name)                                    \
  Task<> name(World& world);                                   \
  TEST(Format2, name) { EXPECT_EQ(simulate(1, name, 2), ""); } \
  Task<> name(World& world)

inline Task<> checkpoint(World& world) {
  world.expect(co_await world.engine->pause(false), "checkpoint");
}

// In requests of 64 KiB.
inline Task<> stream(World& world, Sectors sectors) { return fill(world, sectors, 128); }

inline Task<> cut_power_and_verify(World& world) {
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  world.expect(co_await world.start(), "start");
  if (world.engine) co_await world.verify(true);
}

inline Task<> expect_clean_scrub(World& world) {
  world.expect(co_await world.engine->scrub(true), "scrub");
  co_await world.wait_for_jobs();
  EXPECT_EQ(
      world.engine->report().last_job.value_or(JobOutcome{.damaged_blocks = 1}).damaged_blocks, 0U);
}

inline Task<double> amplification_of_overwrite(World& world) {
  reset_traffic(world);
  co_await stream(world, world.everything());
  co_await checkpoint(world);
  co_return static_cast<double>(total_traffic(world).bytes_written) /
      static_cast<double>(world.everything().bytes());
}

inline Task<u64> migrate_in_place(World& world, Blueprint plan, bool keep_size = false) {
  MigrationRequest request{.geometry = *plan.geometry(), .keep_size = keep_size};
  for (const MemberReport& member : world.engine->report().members)
    request.members.push_back({.slot = member.slot});
  const Result<MigrationForecast> forecast = co_await world.engine->migrate(request);
  world.expect(forecast ? Status() : forecast.error(), "migrate");
  co_await world.wait_for_jobs();
  co_return world.engine->report().size;
}

}  // namespace weft::sim
