// Nothing that can be saved is given up, one case at a time.
#include "tests/sim/checks.h"
#include "tests/sim/table_pages.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

const Blueprint kSpared5{.code = "raid5", .width = 3, .members = 4, .spares = 1};
const Blueprint kSpared6{.code = "raid6", .width = 6, .members = 7, .spares = 1};

// With nothing in the journal or in any cache.
Task<> start_full(World& world, Blueprint plan, u64 blocks) {
  co_await create_and_start(world, plan, blocks, 200);
  co_await fill(world, world.everything());
  co_await restart(world);
}

Location::Place place_in(World& world, u64 index, u32 position) {
  return world.engine->locate(block(index).offset())->stripe.at(position);
}

void make_bad(World& world, const Location::Place& place) {
  world.medium_at(place.path).bad_blocks.insert(place.offset.value / kBlockSize);
}

MemberState state_of(World& world, Slot slot) {
  return world.engine->report().members.at(slot.value).state;
}

Task<> pull(World& world, Slot slot) {
  unplug(world, slot.value);
  world.expect(co_await world.engine->pause(false), "resume");  // Shows the loss.
}

Task<> plug_in(World& world, Slot slot) {
  world.media[slot.value].plugged = true;
  for (int i = 0; i < 100 && state_of(world, slot) == MemberState::kAbsent; ++i)
    co_await sleep_for(50ms);
}

Task<> fail_all_reads(Medium& medium, Duration time) {
  medium.faults.read_error = 1;
  co_await sleep_for(time);
  medium.faults = {};
}

// Everything reads without any one of the members that are active.
Task<> verify_redundancy(World& world) {
  const Report report = world.engine->report();
  EXPECT_TRUE(report.lost.empty());
  for (const MemberReport& member : report.members) {
    if (member.state != MemberState::kActive) continue;
    world.expect(co_await world.stop(), "stop");
    world.medium_at(member.path).plugged = false;
    world.expect(co_await world.start(true), "start");
    if (world.engine) co_await world.verify();
    world.medium_at(member.path).plugged = true;
  }
}

SIM_TEST(Blips, AMemberThatIsBehindServesWhatHasNotChanged) {
  co_await start_full(world, kSpared6, 400);
  const Slot blips = place_in(world, 300, 1).slot;
  const Slot dies = place_in(world, 300, 2).slot;
  make_bad(world, place_in(world, 300, 0));
  co_await pull(world, blips);
  (void)co_await world.write(block(0), true);
  world.expect(co_await world.engine->pause(true), "pause");
  co_await plug_in(world, blips);
  EXPECT_EQ(state_of(world, blips), MemberState::kCatchingUp);
  unplug(world, dies.value);
  co_await world.verify();
}

// Two equal blocks leave their parity at zero, and one of them goes to a member that is away.
SIM_TEST(Blips, AWriteThatLeavesTheParityAloneStillShows) {
  const Blueprint plan{.code = "raid5", .width = 3, .members = 3};
  co_await create_and_start(world, plan, 40);
  const Slot away = place_in(world, 0, 0).slot;
  const Slot other = place_in(world, 0, 1).slot;
  co_await pull(world, away);
  const Buffer same(2 * kBlockSize);
  std::ranges::fill(same.bytes(), 7);
  world.expect(co_await world.engine->device().write({}, same.bytes(), true), "write");
  world.expect(co_await world.stop(), "stop");
  world.media[away.value].plugged = true;
  unplug(world, other.value);
  world.expect(co_await world.start(true, true), "a forced start");
  const Status read = co_await world.engine->device().read({}, same.bytes().first(kBlockSize));
  EXPECT_FALSE(read.ok());
}

SIM_TEST(Blips, TwoOfThemAndADeathDuringAReplacementLeaveItWhole) {
  world.settings.job_rate = 4 * kKiB;
  co_await start_full(world, kRaid6, 600);
  Medium& fresh = world.add_medium(world.media[0].size);
  world.expect(co_await world.engine->replace(Slot(4), world.open_disk(fresh)), "replace");
  for (const Slot slot : {Slot(1), Slot(2)}) {
    co_await pull(world, slot);
    (void)co_await world.write(block(slot.value), true);
    co_await plug_in(world, slot);
    co_await sleep_for(5s);
  }
  EXPECT_EQ(world.engine->report().failures_tolerated, 2U);
  EXPECT_TRUE(world.engine->report().job.has_value());
  world.crash(Crash::kKill);
  (void)co_await world.stop();
  unplug(world, 3);
  world.expect(co_await world.start(), "start");
  if (world.engine) co_await world.verify();
}

SIM_TEST(Blips, AMemberThatMissedNothingStandsInForOneThatDiedMeanwhile) {
  co_await start_full(world, kRaid5, 60);
  co_await pull(world, Slot(0));
  unplug(world, 1);
  (void)co_await world.engine->pause(false);
  EXPECT_EQ(world.engine->report().health, Health::kFailed);
  world.media[0].plugged = true;
  co_await world.verify();
  (void)co_await world.write(block(1), true);
  co_await plug_in(world, Slot(1));
  co_await world.wait_for_jobs();
  co_await verify_redundancy(world);
}

SIM_TEST(Blips, OneThatMissedAWriteDoesNotButGivesTheRestToAForcedStart) {
  co_await start_full(world, kRaid5, 60);
  const Slot away = place_in(world, 0, 0).slot;
  const Slot dies = place_in(world, 0, 1).slot;
  co_await pull(world, away);
  (void)co_await world.write(block(0), true);
  world.crash(Crash::kPowerCut);  // Only the journal tells of the write.
  (void)co_await world.stop();
  world.media[away.value].plugged = true;
  unplug(world, dies.value);
  const Status refused = co_await world.start();
  EXPECT_TRUE(mentions(refused, "too few members"));
  for (const bool read_only : {true, false}) {
    (void)co_await world.stop();
    world.expect(co_await world.start(read_only, true), "a forced start");
    co_await world.wait_for_jobs();
    // A write to just those two members would have left no trace on the others.
    for (u64 index = 3; index < 60; ++index) {
      const Slot parity = place_in(world, index, 3).slot;
      if (parity != dies && parity != away) (void)co_await world.read(block(index));
    }
  }
}

Task<> rebuild_beside_a_flapping_member(World& world, Duration rebuild_delay) {
  const Blueprint plan{.code = "raid6", .width = 6, .members = 9, .spares = 2};
  world.settings.job_rate = 32 * kKiB;  // The rebuild takes 25 s.
  world.settings.rebuild_delay = rebuild_delay;
  co_await start_full(world, plan, 1200);
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  u64 done = 0;
  for (u64 flaps = 0; flaps < 20 && !world.engine->report().members[0].spared; ++flaps) {
    co_await sleep_for(3s);
    co_await pull(world, Slot(3));
    (void)co_await world.write(block(flaps), true);
    co_await plug_in(world, Slot(3));
    co_await sleep_for(500ms);
    const std::optional<JobReport> job = world.engine->report().job;
    if (job && job->kind == JobKind::kRebuild) done = std::max(done, job->done_bytes);
  }
  EXPECT_GT(done, 600 * kBlockSize) << "it began anew each time";
  EXPECT_TRUE(world.engine->report().members[0].spared);
  co_await world.wait_for_jobs();
  EXPECT_EQ(state_of(world, Slot(3)), MemberState::kActive);
  co_await verify_redundancy(world);
}

SIM_TEST(Blips, ARebuildKeepsItsProgress) { return rebuild_beside_a_flapping_member(world, 10min); }

SIM_TEST(Blips, ItDoesSoTooIfTheOtherIsBeingRebuilt) {
  return rebuild_beside_a_flapping_member(world, 0s);
}

SIM_TEST(Blips, AWriteIntoSpaceThatTheRebuildHasPassedReachesTheSpareCell) {
  world.settings.job_rate = 4 * kKiB;
  co_await create_and_start(world, kSpared6, 1200);
  const Sectors far{block(400).first, world.everything().end};
  co_await fill(world, far);
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  co_await sleep_for(60s);
  co_await pull(world, Slot(3));
  const Sectors near{0, block(100).first};
  co_await fill(world, near);
  co_await plug_in(world, Slot(3));
  co_await world.wait_for_jobs();
  co_await verify_redundancy(world);
}

SIM_TEST(Blips, AnOldImageAmongTheMembersIsOneThatHasBeenAway) {
  co_await start_full(world, kRaid5, 60);
  Medium& medium = world.medium_at(place_in(world, 0, 0).path);
  const Image old = medium.image;
  (void)co_await world.write(block(0), true);
  world.expect(co_await world.stop(), "stop");
  medium.image = old;
  world.expect(co_await world.start(), "start");
  co_await world.verify();
  co_await world.wait_for_jobs();
  co_await verify_redundancy(world);
}

// An image that was taken while the array ran cannot be told from the member itself, so it starts.
// The other half has writes that the image lacks.
SIM_TEST(Blips, AHalfThatWentOnIsBroughtBackToTheImageThatStartedOnlyByForce) {
  for (const bool writes : {false, true}) {
    if (world.engine) world.expect(co_await world.stop(), "stop");
    for (Medium& medium : world.media) medium.plugged = false;
    world.model = {};
    co_await start_full(world, kMirror, 40);
    Medium& image = world.media[world.media.size() - 2];
    Medium& other = world.media.back();
    const World::Snapshot before = world.snapshot();
    (void)co_await world.write(block(0), true);
    world.expect(co_await world.stop(), "stop");
    image.image = before.images[world.media.size() - 2];
    world.model = before.model;
    other.plugged = false;
    world.expect(co_await world.start(), "start");
    if (writes) (void)co_await world.write(block(1), true);
    other.plugged = true;
    other.traffic = {};
    co_await sleep_for(5s);
    EXPECT_EQ(other.traffic.bytes_written, 0U);
    co_await world.verify();
    world.expect(co_await world.engine->online(world.open_disk(other), true), "online");
    co_await world.wait_for_jobs();
    co_await verify_redundancy(world);
  }
}

// Two holders of the first batch's manifest go before they have it, and later stand alone for it.
SIM_TEST(Blips, AMemberThatLeftDuringABatchDoesNotShowThatThereWasNone) {
  const Blueprint plan{.code = "raid6", .width = 3, .members = 7};
  co_await start_full(world, plan, 60);
  const Location where = *world.engine->locate({});
  for (u32 second = 0; second < plan.members; ++second) {
    if (second == where.stripe[0].slot.value) continue;
    world.expect(co_await world.engine->pause(false), "resume");
    unplug(world, where.stripe[0].slot.value);
    unplug(world, second);
    (void)co_await world.write(block(0), true);
    world.crash(Crash::kPowerCut);
    (void)co_await world.stop();
    for (Medium& medium : world.media) medium.plugged = true;
    for (const u32 position : {1U, 2U})
      world.medium_at(where.stripe[position].path).plugged =
          where.stripe[position].slot.value == second;
    if (const Status started = co_await world.start(true)) (void)co_await world.read(block(0));
    (void)co_await world.stop();
    for (Medium& medium : world.media) medium.plugged = true;
    world.expect(co_await world.start(), "start");
    co_await world.wait_for_jobs();
  }
}

SIM_TEST(Waiting, AMemberThatWasRebuiltStillSuppliesWhatTheRebuildLacked) {
  world.settings.rebuild_delay = 0s;
  co_await start_full(world, kSpared5, 60);
  const Slot away = place_in(world, 10, 0).slot;
  rot(world, 10, 1);
  co_await pull(world, away);
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kSpared);
  EXPECT_FALSE(world.engine->report().lost.empty());
  co_await plug_in(world, away);
  co_await world.wait_for_jobs();
  co_await verify_redundancy(world);
}

SIM_TEST(Waiting, ReadErrorsInARebuildCostNothingAndAreMadeGoodUnasked) {
  world.settings.job_rate = 256 * kKiB;
  world.settings.cache_size = 64 * kKiB;  // The tables fail too.
  co_await start_full(world, kSpared5, 2000);
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  co_await sleep_for(1s);
  co_await fail_all_reads(world.media[1], 20s);
  co_await sleep_for(2min);
  co_await verify_redundancy(world);
}

SIM_TEST(Waiting, AScrubLeavesWhatItCannotCompute) {
  co_await start_full(world, kRaid5, 60);
  make_bad(world, place_in(world, 3, 0));
  make_bad(world, place_in(world, 3, 1));
  world.expect(co_await world.engine->scrub(false), "scrub");
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().lost, (std::vector<Range>{{3 * kBlockSize, 2 * kBlockSize}}));
  co_await restart(world);
  co_await sleep_for(1min);
  world.medium_at(place_in(world, 3, 0).path).bad_blocks.clear();
  co_await sleep_for(5min);
  co_await verify_redundancy(world);
}

SIM_TEST(Waiting, AWriteWaitsForTheBlockBesideIt) {
  co_await start_full(world, kRaid5, 60);
  co_await pull(world, place_in(world, 3, 0).slot);
  for (const u32 position : {1U, 3U}) {
    Group spell;
    spell.spawn(fail_all_reads(world.medium_at(place_in(world, 3, position).path), 20s));
    (void)co_await world.write(block(4), true);
    co_await spell.join();
    co_await restart(world);
    co_await world.verify();
  }
}

SIM_TEST(Waiting, RecoveryWaitsForTheJournal) {
  co_await start_full(world, kRaid5, 60);
  co_await pull(world, place_in(world, 3, 0).slot);
  (void)co_await world.write(block(3), true);
  (void)co_await world.write(block(30), true);
  Medium& parity = world.medium_at(place_in(world, 3, 3).path);
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  const Areas areas = world.areas_of(parity);
  for (Medium& medium : world.media)
    medium.faults.unreadable = {areas.journal(0).value / kBlockSize,
                                areas.data({}).value / kBlockSize};
  world.loop.call_at(now() + 2s, [&world] {
    for (Medium& medium : world.media) medium.faults = {};
  });
  world.expect(co_await world.start(), "start");
  co_await sleep_for(3s);
  if (world.engine) co_await world.verify();
}

// Leaves a migration waiting for the member that it returns.
Task<Slot> stall_a_migration(World& world) {
  co_await start_full(world, kSpared5, 60);
  const Slot away = place_in(world, 30, 0).slot;
  rot(world, 30, 1);
  co_await pull(world, away);
  Blueprint next = kSpared5;
  next.lanes = 2;
  MigrationRequest request{.geometry = *next.geometry(), .keep_size = true};
  for (u32 slot = 0; slot < next.members; ++slot) request.members.push_back({.slot = Slot(slot)});
  const Result<MigrationForecast> begun = co_await world.engine->migrate(request);
  EXPECT_TRUE(begun.ok());
  co_await sleep_for(2min);
  const Report report = world.engine->report();
  EXPECT_TRUE(report.job && report.job->paused);
  EXPECT_TRUE(report.last_job && report.last_job->failure.find("write-off") != std::string::npos);
  co_return away;
}

SIM_TEST(Waiting, AMigrationWaitsForAMemberAndHoldsUpNoRebuild) {
  const Slot away = co_await stall_a_migration(world);
  (void)co_await world.write(block(33), true);
  co_await sleep_for(10min);
  EXPECT_EQ(world.engine->report().health, Health::kSpared);
  co_await plug_in(world, away);
  co_await world.wait_for_jobs();
  EXPECT_FALSE(world.engine->report().next_geometry.has_value());
  co_await verify_redundancy(world);
}

// At this rate a stripe takes 6 seconds, which is longer than the wait for a bad sector. Both
// blocks fail each time, so a repair between the faults does not help.
SIM_TEST(Waiting, ASlowMigrationDoesNotTakeTwoShortFaultsForALongOne) {
  world.settings.job_rate = 2 * kKiB;
  co_await start_full(world, kRaid5, 3);
  const std::array places{place_in(world, 0, 0), place_in(world, 0, 3)};
  const auto fail_for = [&](Duration time) {
    for (const Location::Place& place : places) make_bad(world, place);
    world.loop.call_at(now() + time, [&world] {
      for (Medium& medium : world.media) medium.bad_blocks.clear();
    });
  };
  Blueprint next = kRaid5;
  next.layout = "random";
  MigrationRequest request{.geometry = *next.geometry(), .keep_size = true, .force = true};
  for (u32 slot = 0; slot < 4; ++slot) request.members.push_back({.slot = Slot(slot)});
  fail_for(1s);
  const Result<MigrationForecast> begun = co_await world.engine->migrate(request);
  EXPECT_TRUE(begun.ok());
  co_await sleep_for(5s);
  fail_for(2s);
  co_await sleep_for(3s);
  co_await world.wait_for_jobs();
  EXPECT_FALSE(world.engine->report().next_geometry.has_value());
  EXPECT_TRUE(world.engine->report().lost.empty());
  co_await world.verify();
}

SIM_TEST(Waiting, AWriteOffEndsItAndRestoresTheNeighboursRedundancy) {
  co_await stall_a_migration(world);
  world.expect(co_await world.engine->write_off(), "write-off");
  co_await sleep_for(1min);
  EXPECT_FALSE(world.engine->report().next_geometry.has_value());
  EXPECT_EQ(world.engine->report().lost, (std::vector<Range>{{30 * kBlockSize, 2 * kBlockSize}}));
}

SIM_TEST(OneStripe, DoesNotStopAReplacementNorAFlush) {
  world.settings.job_rate = 64 * kKiB;
  co_await start_full(world, kRaid5, 300);
  const Location::Place old = place_in(world, 3, 0);
  const Location::Place parity = place_in(world, 3, 3);
  rot(world, 3, 0);
  make_bad(world, parity);
  Medium& fresh = world.add_medium(world.media[0].size);
  world.expect(co_await world.engine->replace(old.slot, world.open_disk(fresh)), "replace");
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().members[old.slot.value].path, fresh.path);
  EXPECT_EQ(world.engine->report().lost, (std::vector<Range>{{3 * kBlockSize, kBlockSize}}));
  (void)co_await world.write(block(100), true);
  world.medium_at(parity.path).bad_blocks.clear();
  world.expect(co_await world.engine->pause(false), "resume");
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().members[old.slot.value].errors.checksum, 0U);
  co_await verify_redundancy(world);
}

// Bad memory changes a block after it is summed, so its parity belongs to other contents.
SIM_TEST(OneStripe, ThatContradictsItselfCostsOnlyThatBlock) {
  co_await start_full(world, kRaid5, 60);
  (void)co_await world.write(block(3));
  const Bytes memory = world.memory().bytes();
  for (u64 at = 0; at < memory.size(); at += kBlockSize) {
    if (Model::value_of(block(3).first, &memory[at]).value_or(0) != 0) memory[at + 100] ^= 1;
  }
  (void)co_await world.flush();
  for (const bool read_only : {true, false}) {
    world.expect(co_await world.stop(), "stop");
    world.expect(co_await world.start(read_only), "start");
    world.losses_expected = true;
    const Status read = co_await world.read(block(3));
    EXPECT_FALSE(read.ok());
  }
  Medium& fresh = world.add_medium(world.media[0].size);
  const Slot slot = place_in(world, 3, 0).slot;
  world.expect(co_await world.engine->replace(slot, world.open_disk(fresh)), "replace");
  co_await world.wait_for_jobs();
  (void)co_await world.write(block(3), true);
  world.losses_expected = false;
  co_await world.wait_for_jobs();
  co_await verify_redundancy(world);
}

// Members of 20 TiB have four levels. Each page has been written in several versions.
Task<> damage_an_upper_page(World& world, size_t level, bool unreadable) {
  const Geometry geometry = *kSpared5.geometry();
  co_await world.create_real(geometry, 20 * kTiB, true);
  world.expect(co_await world.start(), "start");
  for (int round = 0; round < 3; ++round) {
    for (u64 i = 0; i < 40; ++i) {
      const u64 first = 8 * (world.random.below(40) << (4 + 7 * (i % 4)));
      const Sectors some{first, first + 64};
      (void)co_await world.write(some, true);
    }
    (void)co_await world.write(block(0), true);
    if (round == 1) world.crash(Crash::kPowerCut);
    co_await restart(world);
  }
  const Location::Place place = place_in(world, 0, 0);
  const Slot dies = place_in(world, 0, 2).slot;
  world.expect(co_await world.stop(), "stop");
  Medium& medium = world.medium_at(place.path);
  const u64 page = pages_above(medium, place.block).at(3 - level).block;
  medium.image.rot(page, world.random);
  if (unreadable) medium.bad_blocks.insert(page);
  unplug(world, dies.value);
  world.expect(co_await world.start(), "start");
  co_await world.verify();
  const Sectors free{world.everything().end - 2048, world.everything().end};
  (void)co_await world.read(free);
  EXPECT_EQ(pages_above(medium, place.block).size(), 4U) << "not written back";
  EXPECT_FALSE(world.engine->report().job.has_value());
  world.crash(Crash::kPowerCut);
}

TEST(Tables, AnUpperPageIsMadeAgainFromThoseBelow) {
  for (u64 seed = 0; seed < 6; ++seed) {
    const auto scenario = [seed](World& world) {
      return damage_an_upper_page(world, 1 + seed / 2, seed % 2 == 1);
    };
    EXPECT_EQ(simulate(first_seed() + seed, scenario), "") << seed;
  }
}

SIM_TEST(Tables, ARootThatWasUnreadableForAMomentStartsNoScrub) {
  co_await start_full(world, kRaid5, 18'000);
  Group spell;
  spell.spawn(fail_all_reads(world.medium_at(place_in(world, 0, 0).path), 500ms));
  (void)co_await world.read(block(0));
  co_await spell.join();
  reset_traffic(world);
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  EXPECT_LT(total_traffic(world).bytes_read, 1000 * kBlockSize);
  EXPECT_LT(total_traffic(world).bytes_written, 1000 * kBlockSize);
}

SIM_TEST(Tables, ALostLeafCountsAgainstTheToleranceUntilItAloneIsRepaired) {
  co_await start_full(world, kRaid5, 12'000);
  const Location::Place place = place_in(world, 6000, 0);
  Medium& medium = world.medium_at(place.path);
  medium.image.rot(pages_above(medium, place.block).back().block, world.random);
  world.expect(co_await world.engine->pause(true), "pause");
  (void)co_await world.read(block(6000));
  co_await sleep_for(5s);
  co_await restart(world);
  EXPECT_EQ(world.engine->report().failures_tolerated, 0U);
  EXPECT_EQ(world.engine->report().health, Health::kDegraded);
  const Status refused = co_await world.engine->fail(place_in(world, 6000, 1).slot);
  EXPECT_FALSE(refused.ok());

  reset_traffic(world);
  world.expect(co_await world.engine->pause(false), "resume");
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().failures_tolerated, 1U);
  EXPECT_LT(total_traffic(world).bytes_read, 3000 * kBlockSize);  // Of 16,000.
  co_await verify_redundancy(world);
}

}  // namespace
}  // namespace weft::sim
