// Disks that hang, slow down or cannot be read, one kind at a time, and the operator's answers.
#include <algorithm>

#include "lib/store/areas.h"
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

const Blueprint kSpared5{.code = "raid5", .width = 4, .members = 5, .spares = 1};
const Blueprint kSpared6{.code = "raid6", .width = 5, .members = 7, .spares = 1};

Task<> start_full(World& world, Blueprint plan, u64 blocks = 600) {
  co_await create_and_start(world, plan, blocks, 64);
  co_await fill(world, world.everything());
  co_await restart(world);
}

// GCC 12 cannot take a braced list inside a co_await.
std::vector<u32> list_of(auto... media) { return {static_cast<u32>(media)...}; }

Report status_of(const World& world) { return world.engine->report(); }

size_t told(const World& world, std::string_view kind, std::optional<u32> slot = {}) {
  return std::ranges::count_if(world.events, [&](const Event& event) {
    return event.kind == kind && (!slot || event.slot == Slot(*slot));
  });
}

bool warns_of(const World& world, std::string_view text) {
  return std::ranges::any_of(status_of(world).warnings, [&](const std::string& warning) {
    return warning.find(text) != std::string::npos;
  });
}

std::pair<u64, u64> data_area_of(const World& world, u32 medium) {
  return data_area(world, world.media[medium]);
}

Task<> scrub_to_the_end(World& world, bool check_only) {
  world.expect(co_await world.engine->scrub(check_only), "scrub");
  co_await world.wait_for_jobs();
}

// Returns the lowest tolerance that was reported meanwhile.
Task<u32> write_for(World& world, Duration time) {
  u32 least = status_of(world).failures_tolerated;
  for (const Instant end = now() + time; now() < end;) {
    (void)co_await world.write(block(world.random.below(world.everything().end / 8)), true);
    co_await sleep_for(50ms);
    least = std::min(least, status_of(world).failures_tolerated);
  }
  co_return least;
}

Task<> verify_without(World& world, std::vector<u32> media) {
  world.expect(co_await world.stop(), "stop");
  for (const u32 medium : media) unplug(world, medium);
  world.expect(co_await world.start(true), "the start without them");
  if (world.engine) co_await world.verify();
}

SIM_TEST(Idle, APulledMemberShowsWithinSeconds) {
  world.settings.probe_interval = {};
  co_await start_full(world, kSpared6);
  co_await sleep_for(1s);  // The index is loaded.
  reset_traffic(world);
  co_await sleep_for(10min);
  EXPECT_EQ(total_traffic(world).reads, 0U);
  unplug(world, 2);
  co_await sleep_for(3s);
  EXPECT_EQ(status_of(world).members[2].state, MemberState::kAbsent);
  EXPECT_EQ(status_of(world).failures_tolerated, 1U);
  EXPECT_EQ(told(world, "member-absent", 2), 1U);
}

SIM_TEST(Idle, AProbeIsRareAndFindsAMemberThatReadsNothing) {
  co_await start_full(world, kSpared6);
  co_await sleep_for(10s);
  reset_traffic(world);
  co_await sleep_for(10min);
  EXPECT_LE(world.media[0].traffic.reads, 10U);
  EXPECT_EQ(total_traffic(world).writes, 0U);
  world.media[3].faults.read_error = 1;
  for (int second = 0; second < 65 && !warns_of(world, "slot 3"); ++second) co_await sleep_for(1s);
  EXPECT_EQ(status_of(world).failures_tolerated, 1U);
  EXPECT_TRUE(warns_of(world, "slot 3"));
  world.media[3].faults = {};
  co_await sleep_for(3s);
  EXPECT_EQ(status_of(world).health, Health::kHealthy);
  EXPECT_EQ(status_of(world).spares_free, 1U);
}

SIM_TEST(Hung, AMemberCountsAsMissingBeforeItTimesOut) {
  co_await start_full(world, kSpared6);
  world.media[1].hang = Hang::kAll;
  world.engine->probe("disk1");
  co_await sleep_for(8s);
  EXPECT_TRUE(status_of(world).members[1].unreadable);
  EXPECT_EQ(status_of(world).failures_tolerated, 1U);
  co_await sleep_for(30s);
  EXPECT_EQ(status_of(world).members[1].state, MemberState::kAbsent);
}

SIM_TEST(Hung, OneTimeoutCostsNoSpare) {
  world.settings.member_timeout = 60s;
  co_await start_full(world, kSpared6);
  world.media[1].hang = Hang::kAll;
  co_await write_for(world, 70s);
  EXPECT_EQ(told(world, "member-absent", 1), 1U);
  EXPECT_EQ(told(world, "member-failing") + told(world, "job-started"), 0U);
}

SIM_TEST(Hung, OneThatOnlyReadsIsNotTakenBack) {
  world.settings.member_timeout = 5s;
  co_await start_full(world, kSpared6);
  world.media[1].remote = true;
  world.media[1].hang = Hang::kWrites;
  co_await write_for(world, 10s);
  world.longest_wait = 1s;
  co_await write_for(world, 60s);
  EXPECT_EQ(told(world, "member-returned"), 0U);
  world.media[1].hang = Hang::kNone;
  co_await sleep_for(10s);
  EXPECT_EQ(status_of(world).health, Health::kHealthy);
}

SIM_TEST(Hung, OneThatKeepsTimingOutIsGivenUp) {
  world.settings.member_timeout = 5s;
  co_await start_full(world, kSpared6);
  for (int round = 0; round < 3; ++round) {
    EXPECT_EQ(told(world, "member-failing"), 0U);
    world.media[1].hang = Hang::kAll;
    co_await write_for(world, 10s);
    world.media[1].hang = Hang::kNone;
    world.media[1].land_late_writes(world.random);
    co_await sleep_for(10s);
  }
  EXPECT_EQ(status_of(world).members[1].state, MemberState::kFailed);
  EXPECT_EQ(status_of(world).failures_tolerated, 2U);
}

SIM_TEST(Hung, AWriteThatLandsOnAMemberThatIsBackIsUndone) {
  world.settings.member_timeout = 5s;
  co_await start_full(world, kRaid5);
  const Location::Place place = world.engine->locate(block(0).offset())->place;
  Medium& medium = world.medium_at(place.path);
  medium.remote = true;
  medium.service_time = [&](MemberOffset offset, u64) {
    if (offset == place.offset) medium.hang = Hang::kWrites;
    return 100us;
  };
  (void)co_await world.write(block(0), true);
  co_await sleep_for(7s);
  medium.service_time = {};
  medium.hang = Hang::kNone;
  co_await sleep_for(20s);
  (void)co_await world.write(block(0), true);
  co_await sleep_for(5s);
  EXPECT_EQ(status_of(world).health, Health::kHealthy);
  EXPECT_FALSE(medium.late_writes.empty());
  medium.land_late_writes(world.random);
  co_await sleep_for(30s);
  co_await verify_without(world, list_of((place.slot.value + 1) % 4));
}

SIM_TEST(Unreadable, ARepairCountsOnlyOnceItIsReadBack) {
  world.settings.auto_rebuild = false;
  co_await start_full(world, kSpared5);
  world.media[2].faults.unreadable = data_area_of(world, 2);
  co_await scrub_to_the_end(world, false);
  EXPECT_GT(status_of(world).last_scrub->damaged_blocks, 100U);
  EXPECT_EQ(status_of(world).last_scrub->repaired_blocks, 0U);
  EXPECT_EQ(told(world, "blocks-repaired"), 0U);
  co_await restart(world);
  EXPECT_EQ(status_of(world).failures_tolerated, 0U);
  EXPECT_EQ(status_of(world).health, Health::kDegraded);
  EXPECT_TRUE(mentions(co_await world.engine->fail(Slot(0)), "slot 2"));
  EXPECT_TRUE(mentions(co_await world.engine->offline(Slot(0)), "weft replace"));
  world.expect(co_await world.engine->clear({}), "clear");
  EXPECT_EQ(status_of(world).failures_tolerated, 0U);
  world.media[2].faults = {};
  world.expect(co_await world.engine->clear(Slot(2)), "clear");
  EXPECT_EQ(status_of(world).failures_tolerated, 1U);
  EXPECT_TRUE(status_of(world).warnings.empty());
  EXPECT_EQ(status_of(world).members[2].errors.read, 0U);
  co_await verify_without(world, list_of(0));
}

SIM_TEST(Unreadable, SoDoesOneThatAWriteMakes) {
  co_await start_full(world, kRaid5);
  world.media[1].faults.unreadable = data_area_of(world, 1);
  for (u64 index = 0; index < 60; index += 2) (void)co_await world.write(block(index), true);
  co_await sleep_for(500ms);
  EXPECT_EQ(status_of(world).failures_tolerated, 0U);
}

SIM_TEST(Unreadable, AMemberThatStaysSoIsDrained) {
  co_await start_full(world, kSpared5);
  world.media[2].faults.unreadable = data_area_of(world, 2);
  (void)co_await world.read({0, 400});
  co_await sleep_for(20s);
  co_await world.wait_for_jobs();
  EXPECT_EQ(told(world, "member-failing", 2), 1U);
  EXPECT_EQ(told(world, "job-done", 2), 1U);
  EXPECT_EQ(status_of(world).members[2].state, MemberState::kFailed);
  EXPECT_EQ(status_of(world).health, Health::kSpared);
  EXPECT_EQ(status_of(world).failures_tolerated, 1U);
  co_await verify_without(world, list_of(2, 0));
}

SIM_TEST(Unreadable, AShortFaultCostsNoSpare) {
  co_await start_full(world, kSpared5);
  co_await world.verify();
  world.media[2].faults.read_error = 1;
  for (const Instant end = now() + 6s; now() < end;) {
    co_await world.verify();
    co_await sleep_for(200ms);
  }
  world.media[2].faults = {};
  co_await sleep_for(2min);
  EXPECT_GT(status_of(world).members[2].errors.read, 100U);
  EXPECT_EQ(told(world, "member-failing"), 0U);
  EXPECT_EQ(status_of(world).health, Health::kHealthy);
}

SIM_TEST(Unreadable, AMemberThatTheDataNeedsStays) {
  co_await start_full(world, kSpared5);
  const std::vector<Location::Place> stripe = world.engine->locate({})->stripe;
  const u32 sick = stripe[0].slot.value;
  world.media[sick].faults.unreadable = data_area_of(world, sick);
  rot(world, 0, 1);
  world.losses_expected = true;
  co_await world.verify();
  co_await sleep_for(5min);
  EXPECT_TRUE(status_of(world).members[sick].failing);
  EXPECT_EQ(status_of(world).members[sick].state, MemberState::kActive);
  EXPECT_FALSE(status_of(world).members[sick].due);
  world.media[sick].faults = {};
  world.expect(co_await world.engine->pause(false), "resume");
  co_await world.wait_for_jobs();
  world.losses_expected = false;
  co_await world.verify();
}

// Each minute, some more sectors go bad on these members, and a scrub mends them.
Task<> decay(World& world, std::vector<u32> media, int minutes) {
  for (int minute = 0; minute < minutes; ++minute) {
    for (const u32 medium : media) {
      for (u64 i = 0; i < 3; ++i)
        world.media[medium].bad_blocks.insert(data_area_of(world, medium).first + 8 * medium + i);
    }
    co_await scrub_to_the_end(world, false);
    co_await sleep_for(1min);
  }
}

SIM_TEST(Errors, AreJudgedOverTime) {
  world.settings.error_window = 1h;
  co_await start_full(world, kSpared6);
  co_await decay(world, list_of(4), 10);
  co_await sleep_for(2h);
  co_await decay(world, list_of(4), 10);
  EXPECT_EQ(told(world, "member-failing"), 0U);
  EXPECT_GT(told(world, "blocks-repaired", 4), 10U);
  co_await decay(world, list_of(4), 20);
  EXPECT_EQ(told(world, "member-failing", 4), 1U);
  EXPECT_TRUE(status_of(world).members[4].spared);
  world.expect(co_await world.engine->online(world.open_disk(world.media[4]), false), "online");
  co_await sleep_for(1min);
  EXPECT_EQ(status_of(world).health, Health::kHealthy);
}

SIM_TEST(Errors, ThatAllShareBlameNobody) {
  co_await start_full(world, kSpared6);
  co_await decay(world, list_of(0, 1, 2, 3, 4, 5, 6), 40);
  EXPECT_EQ(told(world, "member-failing"), 0U);
  EXPECT_EQ(told(world, "shared-fault"), 1U);
  EXPECT_TRUE(warns_of(world, "most members"));
  co_await decay(world, list_of(0, 1, 2), 1);
  co_await sleep_for(25h);
  EXPECT_EQ(told(world, "member-failing"), 0U);
  EXPECT_FALSE(warns_of(world, "most members"));
  co_await decay(world, list_of(0, 1, 2, 3, 4, 5, 6), 30);
  EXPECT_TRUE(warns_of(world, "most members"));
  world.expect(co_await world.engine->clear({}), "clear");
  co_await sleep_for(5s);
  EXPECT_TRUE(status_of(world).warnings.empty());
}

SIM_TEST(Errors, NorIsTheLastToRecoverFromASharedFault) {
  co_await start_full(world, kSpared6);
  for (Medium& medium : world.media) medium.faults.read_error = 1;
  co_await sleep_for(5min);
  EXPECT_TRUE(warns_of(world, "most members"));
  EXPECT_EQ(status_of(world).failures_tolerated, 0U);
  for (Medium& medium : world.media) {
    medium.faults = {};
    co_await sleep_for(3s);
  }
  EXPECT_EQ(told(world, "member-failing"), 0U);
  EXPECT_EQ(status_of(world).failures_tolerated, 2U);
}

SIM_TEST(Unreadable, DataThatCannotBeComputedLeavesNoTolerance) {
  co_await start_full(world, kRaid6);
  for (u32 position = 0; position < 3; ++position) rot(world, 0, position);
  world.losses_expected = true;
  co_await world.verify();
  EXPECT_EQ(status_of(world).failures_tolerated, 0U);
  EXPECT_TRUE(mentions(co_await world.engine->offline(Slot(0)), "write-off"));
  world.expect(co_await world.engine->write_off(), "write-off");
  co_await sleep_for(10s);
  EXPECT_EQ(status_of(world).failures_tolerated, 2U);
}

SIM_TEST(Slow, AMemberIsNamedAndDrainedAtFullRedundancy) {
  co_await start_full(world, kSpared6);
  world.media[5].write_delay = 500ms;
  EXPECT_EQ(co_await write_for(world, 20s), 2U);
  EXPECT_EQ(told(world, "member-slow", 5), 1U);
  EXPECT_TRUE(warns_of(world, "slot 5"));
  EXPECT_EQ(co_await write_for(world, 2min), 2U);
  EXPECT_EQ(status_of(world).members[5].state, MemberState::kFailed);
  EXPECT_EQ(told(world, "member-failing"), 1U);
  co_await verify_without(world, list_of(5, 0, 1));
}

// Each save of its progress waits for the slow member, and takes longer than their usual interval.
SIM_TEST(Slow, AJobSpendsLittleOfItsTimeSaving) {
  world.settings.job_rate = 64 * kKiB;
  co_await start_full(world, kSpared6);
  Instant began = now();
  co_await scrub_to_the_end(world, true);
  const Duration unhindered = now() - began;
  for (Medium& medium : world.media) medium.write_delay = 6s;
  began = now();
  co_await scrub_to_the_end(world, true);
  EXPECT_LT(now() - began, 2 * unhindered + 2min);
}

SIM_TEST(Slow, MembersThatAllAreSoAreNotBlamed) {
  co_await start_full(world, kSpared6);
  for (Medium& medium : world.media) medium.write_delay = 500ms;
  co_await write_for(world, 3min);
  EXPECT_EQ(told(world, "member-slow") + told(world, "member-failing"), 0U);
}

SIM_TEST(Slow, WithoutRoomAMemberStaysAndIsDue) {
  co_await start_full(world, kMirror);
  world.media[1].write_delay = 500ms;
  co_await write_for(world, 1min);
  co_await restart(world);
  EXPECT_TRUE(warns_of(world, "weft replace sim 1"));
  EXPECT_TRUE(status_of(world).members[1].due);
  EXPECT_EQ(status_of(world).failures_tolerated, 1U);
}

SIM_TEST(Slow, ADrainGivesItsSpareToAMemberThatFails) {
  world.settings.job_rate = 4 * kKiB;
  co_await start_full(world, kSpared6);
  world.media[5].write_delay = 500ms;
  co_await write_for(world, 50s);
  EXPECT_TRUE(status_of(world).members[5].draining);
  world.expect(co_await world.engine->fail(Slot(1)), "fail");
  co_await world.wait_for_jobs();
  EXPECT_TRUE(status_of(world).members[1].spared);
  EXPECT_EQ(status_of(world).members[5].state, MemberState::kActive);
  co_await verify_without(world, list_of(1, 5, 0));
}

SIM_TEST(Slow, ADrainWaitsForAMemberThatIsOut) {
  world.settings.job_rate = 4 * kKiB;
  co_await start_full(world, kSpared5);
  world.media[4].write_delay = 500ms;
  co_await write_for(world, 50s);
  EXPECT_TRUE(status_of(world).members[4].draining);
  world.expect(co_await world.engine->offline(Slot(1)), "offline");
  co_await sleep_for(1h);
  EXPECT_EQ(status_of(world).members[4].state, MemberState::kActive);
  EXPECT_TRUE(warns_of(world, "slot 1 (disk1) is out"));
  world.expect(co_await world.engine->online(world.open_disk(world.media[1]), false), "online");
  co_await world.wait_for_jobs();
  EXPECT_EQ(status_of(world).members[4].state, MemberState::kFailed);
  co_await verify_without(world, list_of(4, 0));
}

SIM_TEST(Offline, LastsUntilOnlineAndRebuildsNothing) {
  world.settings.rebuild_delay = 0s;
  co_await start_full(world, kSpared5);
  world.expect(co_await world.engine->offline(Slot(3)), "offline");
  reset_traffic(world);
  co_await write_for(world, 5s);
  EXPECT_TRUE(mentions(co_await world.engine->offline(Slot(0)), "could not be read"));
  co_await restart(world);
  co_await sleep_for(1h);
  EXPECT_TRUE(status_of(world).members[3].offline);
  EXPECT_FALSE(status_of(world).members[3].due);
  EXPECT_EQ(world.media[3].traffic.writes, 0U);
  EXPECT_EQ(told(world, "job-started"), 0U);
  world.expect(co_await world.engine->online(world.open_disk(world.media[3]), false), "online");
  co_await world.wait_for_jobs();
  EXPECT_EQ(status_of(world).health, Health::kHealthy);
  co_await verify_without(world, list_of(0));
}

SIM_TEST(LastScrub, OutlastsLaterJobsAndStarts) {
  co_await start_full(world, kSpared6);
  EXPECT_FALSE(status_of(world).last_scrub);
  rot(world, 7, 0);
  co_await scrub_to_the_end(world, true);
  co_await sleep_for(1h);
  EXPECT_EQ(status_of(world).failures_tolerated, 1U);
  EXPECT_TRUE(warns_of(world, "weft scrub"));
  co_await scrub_to_the_end(world, false);
  EXPECT_EQ(status_of(world).failures_tolerated, 2U);
  const u64 ended = world.loop.wall_clock();
  co_await sleep_for(1h);
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  co_await world.wait_for_jobs();
  co_await restart(world);
  const ScrubReport last = status_of(world).last_scrub.value_or(ScrubReport());
  EXPECT_EQ(last.damaged_blocks, 1U);
  EXPECT_EQ(last.repaired_blocks, 1U);
  EXPECT_LE(ended - last.time, 5U);
}

Task<> begin_migrating(World& world, Blueprint plan) {
  MigrationRequest request{.geometry = *plan.geometry(), .force = true};
  for (u32 slot = 0; slot < plan.members; ++slot) {
    if (slot < status_of(world).members.size()) {
      request.members.push_back({.slot = Slot(slot)});
    } else {
      request.members.push_back({.disk = world.open_disk(world.add_medium(world.media[0].size))});
    }
  }
  const Result<MigrationForecast> forecast = co_await world.engine->migrate(request);
  if (!forecast) world.fault(forecast.error().message);
}

SIM_TEST(Cancel, ReturnsToTheOldMembersAndSize) {
  world.settings.job_rate = 256 * kKiB;
  co_await start_full(world, kRaid5);
  const u64 size = status_of(world).size;
  EXPECT_TRUE(mentions(co_await world.engine->cancel_migration(), "not migrating"));
  const Blueprint wider{.code = "raid6", .width = 7, .members = 7};
  co_await begin_migrating(world, wider);
  co_await write_for(world, 4s);
  EXPECT_GT(status_of(world).job->done_bytes, size / 4);
  world.expect(co_await world.engine->pause(true), "pause");
  world.expect(co_await world.engine->cancel_migration(), "cancel");
  EXPECT_TRUE(mentions(co_await world.engine->cancel_migration(), "already"));
  co_await restart(world);
  EXPECT_TRUE(status_of(world).cancelling);
  world.expect(co_await world.engine->pause(false), "resume");
  co_await write_for(world, 2s);
  co_await world.wait_for_jobs();
  EXPECT_EQ(status_of(world).size, size);
  EXPECT_EQ(status_of(world).members.size(), 4U);
  EXPECT_FALSE(status_of(world).cancelling);
  EXPECT_FALSE(co_await examine(world.open_disk(world.media[5])));
  co_await verify_without(world, list_of(0, 4, 5, 6));
}

}  // namespace
}  // namespace weft::sim
