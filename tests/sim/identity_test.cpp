// Which members and which memory are believed, one case at a time.
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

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

SIM_TEST(Identity, AMemberThatReturnsUnderAnotherNameIsShownByIt) {
  co_await create_and_start(world, kRaid5, 60);
  unplug(world, 1);
  co_await fill(world, world.everything());
  world.media[1].path = "disk1-renamed";
  world.media[1].plugged = true;
  co_await sleep_for(5s);
  const MemberReport member = world.engine->report().members.at(1);
  EXPECT_EQ(member.state, MemberState::kActive);
  EXPECT_EQ(member.path, "disk1-renamed");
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

SIM_TEST(Identity, AnOldImageThatStartedAloneNeverOverwritesTheGoodHalf) {
  co_await create_and_start(world, kMirror, 40);
  world.expect(co_await world.stop(), "stop");
  const Image old = world.media[0].image;
  world.expect(co_await world.start(), "start");
  (void)co_await world.write(block(0), true);
  world.expect(co_await world.stop(), "stop");

  world.media[0].image = old;
  world.media[1].plugged = false;
  world.expect(co_await world.start(), "start");
  world.media[1].plugged = true;
  co_await sleep_for(5s);
  EXPECT_EQ(world.engine->report().members[1].state, MemberState::kAbsent);
  world.expect(co_await world.stop(), "stop");
  world.media[0].plugged = false;
  world.expect(co_await world.start(), "start");
  co_await world.verify();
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

SIM_TEST(Memory, IsNotGivenUpForAHalfThatMissedAnOpening) {
  co_await create_and_start(world, kMirror, 40);
  world.media[0].plugged = false;
  co_await restart(world);
  (void)co_await world.write(block(0));
  world.crash(Crash::kKill);
  (void)co_await world.stop();

  world.media[0].plugged = true;
  world.media[1].plugged = false;
  const Status alone = co_await world.start();
  EXPECT_TRUE(mentions(alone, "out of date"));
  const Status look = co_await world.start(true, true);
  EXPECT_TRUE(mentions(look, "wait in memory"));
  world.media[1].plugged = true;
  world.expect(co_await world.start(), "start");
  co_await world.verify();
}

SIM_TEST(Memory, ThatAnotherVersionLeftIsRefusedAndKept) {
  co_await create_and_start(world, kMirror, 40);
  (void)co_await world.write(block(0));
  world.crash(Crash::kKill);
  (void)co_await world.stop();
  ++world.memory_left()[7];
  const Status refused = co_await world.start();
  EXPECT_TRUE(mentions(refused, "another version"));
  --world.memory().bytes()[7];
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
