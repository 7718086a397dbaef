// Damage, identity and the daemon's death, one case at a time.
#include "lib/store/areas.h"
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

const Blueprint kRaid5{.code = "raid5", .width = 4, .members = 4};
const Blueprint kRaid6{.code = "raid6", .width = 5, .members = 5};
const Blueprint kMirror{.code = "mirror", .width = 2, .members = 2};

SIM_TEST(Damage, AReadRepairsItAndBlamesTheRightMember) {
  co_await create_and_start(world, kRaid6, 60);
  co_await fill(world, world.everything());
  co_await restart(world);
  const Location where = *world.engine->locate(block(3).offset());
  rot(world, 3, 0);
  world.medium_at(where.stripe[1].path)
      .bad_blocks.insert(where.stripe[1].offset.value / kBlockSize);
  co_await world.verify();
  for (const MemberReport& member : world.engine->report().members) {
    EXPECT_EQ(member.errors.checksum, member.path == where.stripe[0].path ? 1U : 0U);
    EXPECT_EQ(member.errors.read, member.path == where.stripe[1].path ? 1U : 0U);
    EXPECT_EQ(member.state, MemberState::kActive);
  }
  world.expect(co_await world.engine->scrub(true), "scrub");
  co_await world.wait_for_jobs();
  EXPECT_EQ(
      world.engine->report().last_job.value_or(JobOutcome{.damaged_blocks = 1}).damaged_blocks, 0U);
}

SIM_TEST(Damage, BeyondTheCodeCostsOnlyWhatCannotBeComputed) {
  co_await create_and_start(world, kRaid5, 60);
  co_await fill(world, world.everything());
  co_await restart(world);
  rot(world, 3, 0);
  rot(world, 3, 1);
  world.losses_expected = true;
  for (u64 index = 0; index < 60; ++index) {
    const Status status = co_await world.read(block(index));
    EXPECT_EQ(status.ok(), index != 3 && index != 4) << index;
  }
  const std::vector<Range> both{{3 * kBlockSize, 2 * kBlockSize}};
  EXPECT_EQ(world.engine->report().lost, both);

  // A sector heals on its own, and the rest of the stripe has its redundancy back.
  const Sectors sector{25, 26};
  (void)co_await world.write(sector, true);
  world.expect(co_await world.engine->scrub(false), "scrub");
  co_await world.wait_for_jobs();
  const std::string holder = world.engine->locate(block(5).offset())->place.path;
  world.expect(co_await world.stop(), "stop");
  world.medium_at(holder).plugged = false;
  world.expect(co_await world.start(), "start");
  const std::vector<Range> rest{{24 * kSectorSize, kSectorSize},
                                {26 * kSectorSize, 14 * kSectorSize}};
  EXPECT_EQ(world.engine->report().lost, rest);
  const Status lost = co_await world.read(block(4));
  EXPECT_FALSE(lost.ok());
  world.losses_expected = false;
  (void)co_await world.read(sector);
  (void)co_await world.read(block(5));

  const Sectors two{24, 40};
  (void)co_await world.write(two, true);
  EXPECT_TRUE(world.engine->report().lost.empty());
  co_await world.verify();
}

SIM_TEST(Damage, ACachedCopyOfWhatWasWrittenOffNeverFeedsParity) {
  co_await create_and_start(world, kRaid5, 60);
  co_await fill(world, world.everything());
  (void)co_await world.read(block(3));
  rot(world, 3, 0);
  rot(world, 3, 1);
  world.expect(co_await world.engine->scrub(false), "scrub");
  co_await world.wait_for_jobs();
  const Sectors the_others{32, 48};
  (void)co_await world.write(the_others, true);
  const std::string holder = world.engine->locate(block(5).offset())->place.path;
  world.expect(co_await world.stop(), "stop");
  world.medium_at(holder).plugged = false;
  world.expect(co_await world.start(), "start");
  (void)co_await world.read(the_others);
}

SIM_TEST(Jobs, APauseThatEndsAtOnceSkipsNothing) {
  const Blueprint plan{.code = "raid5", .width = 3, .members = 5, .spares = 1};
  world.settings.job_rate = 100 * kKiB;
  co_await create_and_start(world, plan, 400);
  co_await fill(world, world.everything());
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  co_await sleep_for(1s);
  // Reads take so long that some are under way from before the pause until after it.
  for (Medium& medium : world.media) {
    const Areas areas = Areas::within(medium.size, world.journal_blocks);
    medium.service_time = [areas](MemberOffset offset, u64) {
      return offset >= areas.data(MemberBlock(0)) &&
                     offset < areas.data(MemberBlock(areas.data_blocks))
                 ? Duration(5s)
                 : 1ms;
    };
  }
  co_await sleep_for(200ms);
  world.expect(co_await world.engine->pause(true), "pause");
  co_await sleep_for(200ms);
  world.expect(co_await world.engine->pause(false), "resume");
  for (Medium& medium : world.media) medium.service_time = nullptr;
  co_await world.wait_for_jobs();
  co_await restart(world);
  co_await world.verify();
}

SIM_TEST(Damage, ACheckOnlyScrubCountsAndChangesNothing) {
  co_await create_and_start(world, kRaid6, 60);
  co_await fill(world, world.everything());
  rot(world, 0, 4);
  rot(world, 30, 1);
  for (const bool check_only : {true, true, false, true}) {
    const bool repaired =
        world.engine->report().last_job.value_or(JobOutcome()).repaired_blocks > 0;
    world.expect(co_await world.engine->scrub(check_only), "scrub");
    co_await world.wait_for_jobs();
    const JobOutcome outcome = world.engine->report().last_job.value_or(JobOutcome());
    EXPECT_EQ(outcome.damaged_blocks, repaired ? 0U : 2U);
    EXPECT_EQ(outcome.repaired_blocks, check_only ? 0U : 2U);
  }
}

SIM_TEST(Identity, TooFewMembersAreNamedAndNothingIsWritten) {
  co_await create_and_start(world, kRaid5, 60);
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  unplug(world, 1);
  unplug(world, 3);
  reset_traffic(world);
  const Status refused = co_await world.start();
  EXPECT_TRUE(mentions(refused, "slot 1 (disk1) and slot 3 (disk3)"));

  world.expect(co_await world.start(true, true), "a forced start");
  world.losses_expected = true;
  u64 readable = 0;
  for (u64 index = 0; index < 60; ++index) {
    const Status status = co_await world.read(block(index));
    readable += status ? 1 : 0;
  }
  EXPECT_EQ(readable, 30U);
  EXPECT_EQ(total_traffic(world).writes, 0U);
}

SIM_TEST(Identity, AForcedArrayIsWholeAgainOnceItsLossesAreWrittenOff) {
  const Blueprint plan{.code = "raid5", .width = 3, .members = 8, .spares = 2};
  co_await create_and_start(world, plan, 400);
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  unplug(world, 1);
  unplug(world, 3);
  world.expect(co_await world.start(false, true), "a forced start");
  EXPECT_EQ(world.engine->report().health, Health::kFailed);
  world.expect(co_await world.engine->rebuild(), "rebuild");
  co_await world.wait_for_jobs();
  const Report report = world.engine->report();
  EXPECT_EQ(report.health, Health::kSpared);

  u64 listed = 0;
  for (const Range& range : report.lost) listed += range.length / kBlockSize;
  world.losses_expected = true;
  u64 unreadable = 0;
  for (u64 index = 0; index < 400; ++index) {
    const Status status = co_await world.read(block(index));
    unreadable += status ? 0 : 1;
  }
  EXPECT_EQ(unreadable, listed);
  EXPECT_GT(listed, 0U);
  EXPECT_LT(listed, 80U);
}

SIM_TEST(Identity, HalvesThatWereUsedApartAreNeverMerged) {
  co_await create_and_start(world, kMirror, 40);
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  const Model before = world.model;
  for (const u32 half : {1U, 0U}) {
    world.model = before;
    world.media[half].plugged = true;
    world.media[1 - half].plugged = false;
    world.expect(co_await world.start(), "start");
    (void)co_await world.write(block(half), true);
    world.expect(co_await world.stop(), "stop");
  }
  world.media[1].plugged = true;
  const Status both = co_await world.start();
  EXPECT_TRUE(mentions(both, "used separately"));

  world.media[1].plugged = false;
  world.expect(co_await world.start(), "start");
  world.media[1].plugged = true;
  co_await sleep_for(5s);
  EXPECT_EQ(world.engine->report().members[1].state, MemberState::kAbsent);
  const Status gently = co_await world.engine->online(world.open_disk(world.media[1]), false);
  EXPECT_TRUE(mentions(gently, "--force"));
  world.expect(co_await world.engine->online(world.open_disk(world.media[1]), true), "online");
  co_await world.wait_for_jobs();
  world.expect(co_await world.stop(), "stop");
  world.media[0].plugged = false;
  world.expect(co_await world.start(), "start");
  co_await world.verify();
}

SIM_TEST(Identity, AHalfThatReplacedTheOtherIsNeverTakenForStale) {
  co_await create_and_start(world, kMirror, 40);
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  const Model before = world.model;
  world.media[1].plugged = false;
  world.expect(co_await world.start(), "start");
  Medium& fresh = world.add_medium(world.media[1].size);
  world.expect(co_await world.engine->replace(Slot(1), world.open_disk(fresh)), "replace");
  co_await world.wait_for_jobs();
  (void)co_await world.write(block(0), true);
  world.expect(co_await world.stop(), "stop");

  // The member that was replaced goes on alone, until its labels look the newer.
  world.model = before;
  world.media[0].plugged = fresh.plugged = false;
  world.media[1].plugged = true;
  world.expect(co_await world.start(), "start");
  for (int round = 0; round < 10; ++round) co_await restart(world);
  world.expect(co_await world.stop(), "stop");
  world.media[0].plugged = true;
  const Status both = co_await world.start();
  EXPECT_TRUE(mentions(both, "used separately"));
}

SIM_TEST(Identity, AnOutageBeyondTheCodeLeavesNoVerdict) {
  co_await create_and_start(world, kRaid5, 60);
  co_await fill(world, world.everything());
  unplug(world, 0);
  unplug(world, 2);
  Group held;
  held.spawn(world.write(block(7), true));
  co_await sleep_for(10s);
  EXPECT_EQ(world.engine->report().health, Health::kFailed);
  EXPECT_EQ(held.running(), 1U);
  // A third goes while it waits, and they all come back.
  unplug(world, 1);
  co_await sleep_for(5s);
  for (Medium& medium : world.media) medium.plugged = true;
  co_await held.join();
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  for (const Event& event : world.events)
    EXPECT_FALSE(event.kind.starts_with("member-")) << event.text;
  co_await world.verify();
}

SIM_TEST(Identity, AMirrorNeverGoesBackToAHalfThatLeft) {
  co_await create_and_start(world, kMirror, 40);
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  (void)co_await world.write(block(0), true);
  unplug(world, 1);
  Group held;
  held.spawn(world.write(block(1), true));
  co_await sleep_for(5s);
  EXPECT_EQ(world.engine->report().health, Health::kFailed);
  world.crash(Crash::kKill);
  co_await held.join();
  (void)co_await world.stop();
  const Status alone = co_await world.start();
  EXPECT_TRUE(mentions(alone, "out of date"));
  world.media[1].plugged = true;
  world.expect(co_await world.start(), "start");
  co_await world.verify();
}

SIM_TEST(Memory, KeepsUnflushedWritesAcrossKillsButNotAcrossAnotherOpening) {
  co_await create_and_start(world, kRaid5, 60);
  for (u64 index = 0; index < 2; ++index) {
    (void)co_await world.write(block(index));
    world.crash(Crash::kKill);
    (void)co_await world.stop();
    world.expect(co_await world.start(), "start");
    EXPECT_FALSE(world.engine->lost_unflushed_writes());
  }
  const Bytes memory = world.memory().bytes();
  const std::vector<u8> old(memory.begin(), memory.end());
  EXPECT_EQ(world.engine->report().dirty_bytes, 2 * kBlockSize);
  co_await world.verify();

  co_await restart(world);
  (void)co_await world.write(block(0), true);
  world.crash(Crash::kKill);
  (void)co_await world.stop();
  std::ranges::copy(old, world.memory_left().begin());
  world.expect(co_await world.start(), "start");
  EXPECT_TRUE(world.engine->lost_unflushed_writes());
  co_await world.verify();
}

}  // namespace
}  // namespace weft::sim
