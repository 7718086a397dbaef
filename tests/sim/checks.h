// Helpers for scenarios that are written out step by step.
#pragma once

#include <gtest/gtest.h>

#include "tests/sim/world.h"

// Runs the block that follows as a coroutine with a `world`, which must find no fault.
#define SIM_TEST_UP_TO(newest, suite, name)                \
  Task<> suite##name(World& world);                        \
  TEST(suite, name) {                                      \
    for (u32 format = 1; format <= (newest); ++format) {   \
      SCOPED_TRACE("in format " + std::to_string(format)); \
      EXPECT_EQ(simulate(1, suite##name, format), "");     \
    }                                                      \
  }                                                        \
  Task<> suite##name(World& world)
#define SIM_TEST(suite, name) SIM_TEST_UP_TO(2, suite, name)
#define FORMAT_1_TEST(suite, name) SIM_TEST_UP_TO(1, suite, name)

namespace weft::sim {

inline const Blueprint kRaid5{.code = "raid5", .width = 4, .members = 4};
inline const Blueprint kRaid6{.code = "raid6", .width = 5, .members = 5};
inline const Blueprint kMirror{.code = "mirror", .width = 2, .members = 2};

inline Task<> create_and_start(World& world, Blueprint plan, u64 blocks, u64 gap = 0) {
  const Geometry geometry = *plan.geometry();
  co_await world.create(geometry, blocks, gap, 256);
  world.expect(co_await world.start(), "start");
}

inline Task<> fill(World& world, Sectors sectors, u64 sectors_at_once = 2048) {
  for (u64 first = sectors.first; first < sectors.end; first += sectors_at_once) {
    const Sectors some{first, std::min(sectors.end, first + sectors_at_once)};
    (void)co_await world.write(some);
  }
  (void)co_await world.flush();
}

inline Task<> restart(World& world) {
  world.expect(co_await world.stop(), "stop");
  world.expect(co_await world.start(), "start");
}

inline Sectors block(u64 index) { return {8 * index, 8 * index + 8}; }

// Damages one element of the stripe that holds a block.
inline void rot(World& world, u64 index, u32 position) {
  const Location::Place place = world.engine->locate(block(index).offset())->stripe.at(position);
  world.medium_at(place.path).image.rot(place.offset.value / kBlockSize, world.random);
}

inline void unplug(World& world, u32 medium) {
  world.media[medium].plugged = false;
  world.media[medium].disconnect(world.random, true);
}

// The blocks of a medium that may hold clients' data, other than in its journal: [first, second).
inline std::pair<u64, u64> data_area(const World& world, const Medium& medium) {
  const Areas areas = world.areas_of(medium);
  return {areas.data_start().value / kBlockSize, areas.data_end().value / kBlockSize};
}

inline Traffic total_traffic(const World& world) {
  Traffic total;
  for (const Medium& medium : world.media) total += medium.traffic;
  return total;
}

inline u64 total_discards(const World& world) {
  u64 total = 0;
  for (const Medium& medium : world.media) total += medium.discards;
  return total;
}

inline void reset_traffic(World& world) {
  for (Medium& medium : world.media) medium.traffic = {};
}

inline bool mentions(const Status& status, std::string_view text) {
  return !status && status.error().message.find(text) != std::string::npos;
}

}  // namespace weft::sim
