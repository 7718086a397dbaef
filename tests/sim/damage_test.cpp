// Damage, and jobs at awkward moments, one case at a time.
#include "lib/store/areas.h"
#include "lib/store/table_page.h"
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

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

// The array ends one block into its last stripe, so no client can write to that stripe's other
// lane.
SIM_TEST(Damage, AScrubHealsWhatIsLostBeyondTheEnd) {
  const Blueprint plan{.code = "raid5", .width = 4, .members = 4, .lanes = 2};
  co_await create_and_start(world, plan, 61);
  co_await fill(world, world.everything());
  co_await restart(world);
  const Location last = *co_await world.engine->look_up(block(60).offset());
  (void)co_await world.stop();
  for (const u32 position : {0, 3}) {
    Medium& medium = world.medium_at(last.stripe[position].path);
    const Areas areas = world.areas_of(medium);
    for (const u64 at : medium.image.written_blocks()) {
      const MemberOffset offset(at * kBlockSize);
      const bool journal =
          offset >= areas.journal(0) && offset < areas.journal(areas.journal_blocks);
      if (offset >= areas.table(0) && offset < areas.data_end() && !journal)
        medium.image.write(at, zero_block(), 0);
    }
  }
  world.losses_expected = true;
  world.expect(co_await world.start(), "start");
  co_await fill(world, world.everything());
  for (const bool check_only : {false, true}) {
    world.expect(co_await world.engine->scrub(check_only), "scrub");
    co_await world.wait_for_jobs();
  }
  EXPECT_EQ(
      world.engine->report().last_job.value_or(JobOutcome{.damaged_blocks = 1}).damaged_blocks, 0U);
}

SIM_TEST(Damage, ACachedCopyOfWhatWasWrittenOffNeverFeedsParity) {
  co_await create_and_start(world, kRaid5, 60);
  co_await fill(world, world.everything());
  (void)co_await world.read(block(3));
  rot(world, 3, 0);
  rot(world, 3, 1);
  world.expect(co_await world.engine->scrub(false), "scrub");
  co_await world.wait_for_jobs();
  world.expect(co_await world.engine->write_off(), "write-off");
  co_await world.wait_for_jobs();
  const Sectors the_others{32, 48};
  (void)co_await world.write(the_others, true);
  const std::string holder = world.engine->locate(block(5).offset())->place.path;
  world.expect(co_await world.stop(), "stop");
  world.medium_at(holder).plugged = false;
  world.expect(co_await world.start(), "start");
  (void)co_await world.read(the_others);
}

SIM_TEST(Damage, ReadsThatFailEverywhereForAMomentCostNothing) {
  co_await create_and_start(world, kRaid5, 3000);
  co_await fill(world, world.everything());
  co_await restart(world);
  for (Medium& medium : world.media) medium.faults.read_error = 1;
  Group held;
  held.spawn(world.write(block(2000), true));
  co_await sleep_for(300ms);
  for (Medium& medium : world.media) medium.faults = {};
  co_await held.join();
  co_await world.wait_for_jobs();
  co_await restart(world);
  co_await world.verify();
}

void make_table_unreadable(World& world, Medium& medium) {
  const Areas areas = world.areas_of(medium);
  for (u64 page = 0; page < areas.table_blocks; ++page)
    medium.bad_blocks.insert(Areas::table(page).value / kBlockSize);
}

Task<> end_bad_blocks_soon(World& world) {
  co_await sleep_for(300ms);
  for (Medium& medium : world.media) medium.bad_blocks.clear();
}

SIM_TEST(Damage, TablesThatFailForAMomentDuringRecoveryCostNothing) {
  co_await create_and_start(world, kRaid5, 3000);
  co_await fill(world, world.everything());
  co_await restart(world);
  (void)co_await world.write(block(2000), true);
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  for (Medium& medium : world.media) make_table_unreadable(world, medium);
  Group passing;
  passing.spawn(end_bad_blocks_soon(world));
  world.expect(co_await world.start(), "start");
  co_await passing.join();
  if (world.engine) co_await world.verify();
}

SIM_TEST(Damage, ATableThatFailsForAMomentWhileAnotherMemberGoesCostsNothing) {
  co_await create_and_start(world, kRaid5, 3000);
  co_await fill(world, world.everything());
  co_await restart(world);
  const Location where = *world.engine->locate(block(2000).offset());
  make_table_unreadable(world, world.medium_at(where.place.path));
  Medium& other = world.medium_at(where.stripe.back().path);
  other.plugged = false;
  other.disconnect(world.random, true);
  Group passing;
  passing.spawn(end_bad_blocks_soon(world));
  (void)co_await world.write(block(2000), true);
  co_await passing.join();
  co_await world.wait_for_jobs();
  co_await restart(world);
  co_await world.verify();
}

SIM_TEST(Damage, UnreadableTablePagesOnEveryMemberAreMendedIfTheyLieApart) {
  co_await create_and_start(world, kRaid5, 6000);
  co_await fill(world, world.everything());
  co_await restart(world);
  // Recovery then needs those pages too.
  for (u64 index = 0; index < 6000; index += 100) (void)co_await world.write(block(index), true);
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  for (u64 i = 0; i < world.media.size(); ++i) {
    const Areas areas = world.areas_of(world.media[i]);
    for (const u64 place : {i, i + table_blocks_for(areas.data_blocks) / 2})
      world.media[i].bad_blocks.insert(Areas::table(place).value / kBlockSize);
  }
  world.expect(co_await world.start(), "start");
  co_await world.verify();
  co_await world.wait_for_jobs();
  co_await sleep_for(5s);
  co_await world.wait_for_jobs();
  for (const MemberReport& member : world.engine->report().members)
    EXPECT_GT(member.errors.read, 0U);
  world.expect(co_await world.stop(), "stop");
  unplug(world, 2);
  world.expect(co_await world.start(), "start");
  co_await world.verify();
}

// A client writes to the end of the array as soon as it sees it grow, and the daemon dies.
SIM_TEST(Jobs, NewSpaceIsOfferedOnlyOnceItWouldOutliveACrash) {
  co_await create_and_start(world, kMirror, 40, 100);
  const Blueprint wider{.code = "raid5", .width = 3, .members = 3};
  MigrationRequest request{.geometry = *wider.geometry(), .size = 80 * kBlockSize};
  request.members = {{.slot = Slot(0)}, {.slot = Slot(1)}};
  request.members.push_back({.disk = world.open_disk(world.add_medium(world.media[0].size))});
  const Result<MigrationForecast> begun = co_await world.engine->migrate(request);
  WEFT_CHECK(begun.ok());
  while (world.everything().end == block(40).first) co_await sleep_for(5us);
  (void)co_await world.write(block(79));
  world.crash(Crash::kKill);
  (void)co_await world.stop();
  world.expect(co_await world.start(), "start");
  co_await world.wait_for_jobs();
  co_await world.verify();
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
    const Areas areas = world.areas_of(medium);
    medium.service_time = [areas](MemberOffset offset, u64) {
      return offset >= areas.data_start() && offset < areas.data_end() ? Duration(5s) : 1ms;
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

}  // namespace
}  // namespace weft::sim
