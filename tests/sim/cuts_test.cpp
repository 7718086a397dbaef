// A short workload, cut at every member command in turn. Each cut is followed by every loss of
// members that the code tolerates, and by a second cut during recovery.
#include <bit>

#include "lib/store/areas.h"
#include "tests/sim/checks.h"
#include "tests/sim/table_pages.h"

namespace weft::sim {
namespace {

Task<> work(World& world, u64 stripe) {
  Group side_by_side;
  side_by_side.spawn(world.write({3, 12}));
  side_by_side.spawn(world.write({stripe + 8, stripe + 16}));
  side_by_side.spawn(world.write({3 * stripe, 4 * stripe}));  // Into free space.
  co_await side_by_side.join();
  (void)co_await world.flush();
  (void)co_await world.write({0, 8}, true);
  (void)co_await world.zero({stripe, stripe + 160});
  (void)co_await world.write({stripe, 2 * stripe});  // Onto what was just trimmed.
  (void)co_await world.write({stripe - 8, stripe});
  (void)co_await world.flush();
  if (!world.crashed()) (void)co_await world.engine->pause(false);  // A checkpoint.
  (void)co_await world.write({8, 9}, true);
}

// Trims a stripe and a half, and writes there again while that is being given back.
Task<> trim_and_reuse(World& world, u64 stripe) {
  using namespace std::chrono_literals;
  for (Medium& medium : world.media) medium.discard_delay = 2ms;
  (void)co_await world.zero({stripe / 2, 2 * stripe}, true);
  for (int naps = 0; naps < 6000 && total_discards(world) == 0 && !world.crashed(); ++naps)
    co_await sleep_for(1ms);
  EXPECT_TRUE(world.crashed() || total_discards(world) > 0);
  (void)co_await world.write({stripe, 2 * stripe}, true);
  (void)co_await world.write({stripe - 8, stripe}, true);
}

// Overwrites all of it in order, twice, so that the spare places run out. On hard disks, the small
// writes between go to the intent log.
Task<> overwrite_in_order(World& world, u64 stripe) {
  for (int pass = 0; pass < 3; ++pass) {
    (void)co_await world.write({pass == 2 ? stripe : 0, 8 * stripe});
    (void)co_await world.flush();
    (void)co_await world.write({8, 16}, true);
  }
  if (world.crashed()) co_return;
  EXPECT_GT(world.engine->report().moved_stripes, 8U);
  (void)co_await world.engine->pause(false);
}

// The members' gap has room for one spare place, so there are several steps.
Task<> upgrade_while_writing(World& world, u64 stripe) {
  (void)co_await world.write({8 * 700, 8 * 702}, true);
  if (!world.crashed()) (void)co_await world.engine->upgrade(false);
  for (u64 i = 0; !world.crashed() && world.engine->report().job; ++i) {
    const u64 first = i % 2 == 0 ? stripe : 8 * 701;
    (void)co_await world.write({first, first + 8}, true);
  }
  if (world.crashed()) co_return;
  EXPECT_TRUE(world.areas_of(world.media[0]).indexed);
}

using Workload = Task<> (*)(World& world, u64 stripe);

// Half of the lost members go before the second cut, and the rest after it.
Task<> recover_without(World& world, u32 lost) {
  for (u32 i = 0; i < world.media.size(); ++i)
    world.media[i].plugged = (lost >> i & 1) == 0 || world.random.one_in(2);
  world.crash_after(world.random.below(40 * world.media.size()), Crash::kPowerCut);
  world.expect(co_await world.start(), "the first start");
  world.cancel_crash();
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();

  for (u32 i = 0; i < world.media.size(); ++i) world.media[i].plugged = (lost >> i & 1) == 0;
  world.expect(co_await world.start(), "the second start");
  if (world.engine) co_await world.verify();
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
}

Task<> cut_once(World& world, Geometry geometry, Workload workload, u64 command, bool& was_cut,
                u64& recoveries) {
  const u64 stripe = geometry.data_blocks() * kBlockSize / kSectorSize;
  world.settings.cache_size = 256 * kKiB;
  if (world.format == 2) world.segmenting = {.segment_blocks = 3, .spare_places = 8};
  if (workload == upgrade_while_writing) {
    co_await world.create(geometry, 720, 450, 16);
  } else {
    co_await world.create(geometry, 8 * geometry.data_blocks() + 20, 0, 16);
  }
  world.expect(co_await world.start(), "start");
  (void)co_await world.write({0, 2 * stripe}, true);
  // The second segment's new place begins about where the third lies packed.
  const Sectors second{8 * 341, 8 * 360};
  const Sectors third{8 * 682, 8 * 720};
  if (workload == upgrade_while_writing) {
    co_await fill(world, second);
    co_await fill(world, third);
    co_await restart(world);
  }
  world.crash_after(command, Crash::kPowerCut);
  co_await workload(world, stripe);
  was_cut = world.crashed();
  if (!was_cut) co_return;
  (void)co_await world.stop();

  const World::Snapshot snapshot = world.snapshot();
  for (u32 lost = 0; lost < 1U << world.media.size() && world.first_fault().empty(); ++lost) {
    if (static_cast<u32>(std::popcount(lost)) > geometry.code->tolerance()) continue;
    world.restore(snapshot);
    co_await recover_without(world, lost);
    ++recoveries;
  }
}

void cut_everywhere(const Blueprint& plan, Workload workload, u32 format) {
  const Geometry geometry = *plan.geometry();
  u64 recoveries = 0;
  u64 command = 0;
  const u64 step = seeds_wanted() < kUsualSeeds ? 16 : 1;
  for (bool was_cut = true; was_cut; command += step) {
    const auto scenario = [&](World& world) {
      return cut_once(world, geometry, workload, command, was_cut, recoveries);
    };
    ASSERT_EQ(simulate(first_seed() + command, scenario, format), "")
        << "cut at command " << command;
  }
  EXPECT_GT(command, 40U);
  fmt::print("{} in format {}: {} cuts, {} recoveries\n", plan.code, format, command / step,
             recoveries);
}

void cut_everywhere(const Blueprint& plan, Workload workload = work) {
  for (const u32 format : {1, 2}) cut_everywhere(plan, workload, format);
}

TEST(Cuts, AmongMoves) {
  cut_everywhere({.code = "raid5", .width = 3, .members = 4, .lanes = 2}, overwrite_in_order, 2);
  cut_everywhere({.code = "raid6", .width = 4, .members = 4, .lanes = 2}, overwrite_in_order, 2);
}
TEST(Cuts, InAnUpgrade) {
  cut_everywhere({.code = "mirror", .width = 2, .members = 2}, upgrade_while_writing, 1);
}
TEST(Cuts, Raid5) { cut_everywhere({.code = "raid5", .width = 3, .members = 4, .lanes = 2}); }
TEST(Cuts, Raid6) { cut_everywhere({.code = "raid6", .width = 5, .members = 5, .lanes = 2}); }
TEST(Cuts, Mirror) { cut_everywhere({.code = "mirror", .width = 3, .members = 3, .lanes = 2}); }
TEST(Cuts, Evenodd) { cut_everywhere({.code = "evenodd", .width = 5, .members = 5}); }
TEST(Cuts, AmongDiscards) {
  cut_everywhere({.code = "raid5", .width = 3, .members = 4, .lanes = 2}, trim_and_reuse);
}

// The cases below need a batch to tear in one particular way, so each is tried with many seeds.
void with_many_seeds(const std::function<Task<>(World&)>& scenario, u64 share = 2) {
  for (u64 seed = first_seed(); seed < first_seed() + divide_up(seeds_wanted(), share); ++seed)
    ASSERT_EQ(simulate(seed, scenario, 1 + seed % 2), "") << "seed " << seed;
}

// Cuts a write to block 0 of a full raid5 array, about when its batch is being written.
Task<> tear_a_batch(World& world) {
  const Blueprint plan{.code = "raid5", .width = 3, .members = 3};
  world.settings.cache_size = 64 * kKiB;
  co_await create_and_start(world, plan, 2);
  co_await fill(world, world.everything());
  co_await restart(world);
  (void)co_await world.write(block(0), true);  // Loads the tables.
  (void)co_await world.engine->pause(false);   // Empties the journal.
  world.crash_after(world.random.between(2, 5), Crash::kPowerCut);
  (void)co_await world.write(block(0), true);
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
}

// Recovery without a member finishes a batch of which that member has nothing, and is cut. If the
// member then passed for current, the loss of another would leave a write hole.
Task<> return_after_recovery(World& world) {
  co_await tear_a_batch(world);
  const u64 first = world.random.below(3);
  Medium& absent = world.media[first];
  Medium& other = world.media[(first + world.random.between(1, 2)) % 3];
  const World::Snapshot snapshot = world.snapshot();
  for (u64 command = 0; command < 60 && world.first_fault().empty(); command += 3) {
    world.restore(snapshot);
    absent.plugged = false;
    other.plugged = true;
    world.crash_after(command, Crash::kPowerCut);
    world.expect(co_await world.start(), "the first start");
    world.cancel_crash();
    world.crash(Crash::kPowerCut);
    (void)co_await world.stop();

    absent.plugged = true;
    other.plugged = false;
    const Status started = co_await world.start();
    if (!started) {
      EXPECT_TRUE(mentions(started, "too few members"));
      other.plugged = true;
      world.expect(co_await world.start(), "the last start");
    }
    if (world.engine) co_await world.verify();
    world.crash(Crash::kPowerCut);
    (void)co_await world.stop();
  }
}

TEST(Cuts, AMemberThatMissedARecoveryIsNotBelievedAfterIt) {
  with_many_seeds(return_after_recovery, 10);
}

// The second batch gives both parities their first contents again. One may still hold those in
// place, while the other has moved on and its record is torn.
Task<> return_to_old_contents(World& world) {
  const Blueprint plan{.code = "raid6", .width = 5, .members = 5};
  world.settings.cache_size = 64 * kKiB;
  co_await create_and_start(world, plan, 3);
  // In one batch, so that no copy of the parities is left in the journal.
  (void)co_await world.write(block(0));
  co_await fill(world, block(2));
  for (const u64 index : {0, 2})
    world.medium_at(world.engine->locate(block(index).offset())->place.path).plugged = false;
  co_await restart(world);
  (void)co_await world.write(block(1), true);
  world.crash_after(world.random.between(8, 20), Crash::kPowerCut);
  (void)co_await world.zero(block(1), true);
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  world.expect(co_await world.start(), "start");
  if (world.engine) co_await world.verify();
}

// Each recovery gets one command further than the last. So some end within their checkpoint, and
// the next saves the earlier batch's entries with a sequence number above the torn batch's.
Task<> recover_by_inches(World& world) {
  const Blueprint plan{.code = "mirror", .width = 2, .members = 2};
  co_await create_and_start(world, plan, 2);
  co_await fill(world, world.everything());
  co_await restart(world);
  (void)co_await world.write(block(0), true);
  world.crash_after(world.random.between(2, 5), Crash::kPowerCut);
  (void)co_await world.write(block(0), true);
  world.crash(Crash::kPowerCut);
  for (u64 command = 0; world.crashed(); ++command) {
    (void)co_await world.stop();
    world.crash_after(command, Crash::kKill);
    world.expect(co_await world.start(), "start");
    world.cancel_crash();
  }
  if (world.engine) co_await world.verify();
}

TEST(Cuts, ARecoveryThatIsCutAgainAndAgainDecidesAlike) { with_many_seeds(recover_by_inches, 8); }

TEST(Cuts, ContentsInPlaceDoNotProveThatABatchWasCommitted) {
  with_many_seeds(return_to_old_contents);
}

struct HiddenBatch {
  Medium* hidden = nullptr;  // It holds block 0.
  Medium* other = nullptr;   // It holds block 1.
  bool saved = false;        // The hidden member's table has the batch.
};

// The power fails in the checkpoint after two writes to one stripe. At the next start, the second
// looks torn: its data's member reads only its labels, and its parity is unreadable wherever it
// lies.
Task<HiddenBatch> hide_a_committed_batch(World& world) {
  const Blueprint plan{.code = "raid5", .width = 3, .members = 3};
  world.rotation = Rotation::kNone;
  world.settings.cache_size = 64 * kKiB;
  co_await create_and_start(world, plan, 2);
  co_await fill(world, world.everything());
  co_await restart(world);
  const std::vector<Location::Place> stripe = world.engine->locate(block(0).offset())->stripe;
  (void)co_await world.write(block(1), true);
  (void)co_await world.write(block(0), true);
  const Buffer data(2 * kBlockSize);
  world.expect(co_await world.engine->device().read(block(0).offset(), data.bytes()), "read");
  BlockData parity{};
  for (size_t i = 0; i < 2 * kBlockSize; ++i) parity[i % kBlockSize] ^= data.data()[i];
  Medium& hidden = world.medium_at(stripe[0].path);
  const Sequence applied = label_on(hidden)->applied;
  world.crash_after(world.random.below(32), Crash::kPowerCut);
  (void)co_await world.engine->pause(false);
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();

  hidden.faults.unreadable = {kMiB / kBlockSize, data_area(world, hidden).second};
  Medium& holder = world.medium_at(stripe[2].path);
  for (const u64 written : holder.image.written_blocks()) {
    BlockData contents;
    holder.image.read(written, contents.data());
    if (contents == parity) holder.bad_blocks.insert(written);
  }
  co_return {&hidden, &world.medium_at(stripe[1].path), label_on(hidden)->applied > applied};
}

// The member recovers after the start, perhaps with the new entry in its table. Then the other
// data's member is lost.
Task<> reveal_after_recovery(World& world) {
  const HiddenBatch batch = co_await hide_a_committed_batch(world);
  Medium& hidden = *batch.hidden;
  hidden.plugged = world.random.one_in(2);
  world.losses_expected = true;
  const Status started = co_await world.start();
  if (!started) co_return;
  hidden.faults.unreadable = {};
  if (!std::exchange(hidden.plugged, true)) {
    (void)co_await world.engine->pause(true);  // So that it does not catch up.
    co_await sleep_for(std::chrono::seconds(30));
  }
  batch.other->plugged = false;
  batch.other->disconnect(world.random, true);
  co_await sleep_for(std::chrono::seconds(2));
  (void)co_await world.read(block(1));
}

TEST(Cuts, ALaneGoesBackWholeThoughATableCannotBeRead) {
  with_many_seeds(reveal_after_recovery, 4);
}

Task<> make_readable(Medium& medium, Duration after) {
  co_await sleep_for(after);
  medium.faults.unreadable = {};
}

// The member reads again while recovery still waits for it, and its table proves the commit.
Task<> reveal_in_recovery(World& world, u64& proved) {
  const HiddenBatch batch = co_await hide_a_committed_batch(world);
  if (!batch.saved) co_return;
  const Duration spell = world.settings.member_timeout * world.random.between(1, 40) / 10;
  const Instant readable_at = now() + spell;
  Group fault;
  fault.spawn(make_readable(*batch.hidden, spell));
  const Status started = co_await world.start();
  const auto is_failure = [](const Event& event) { return event.kind == "member-failed"; };
  if (started && now() > readable_at && std::ranges::none_of(world.events, is_failure)) {
    ++proved;
    (void)co_await world.read(block(0));
  }
  co_await fault.join();
}

TEST(Cuts, ATableThatReadsAgainInRecoveryProvesTheCommit) {
  u64 proved = 0;
  with_many_seeds([&](World& world) { return reveal_in_recovery(world, proved); }, 4);
  EXPECT_TRUE(proved > 0 || seeds_wanted() < kUsualSeeds);
}

Task<> fail_after_read_only_start(World& world) {
  co_await tear_a_batch(world);
  Medium* medium = &world.media[world.random.below(world.media.size())];
  world.expect(co_await world.start(true), "start");
  for (const u64 written : medium->image.written_blocks()) medium->bad_blocks.insert(written);
  if (world.engine) co_await world.verify(false);
}

TEST(Cuts, ATornBatchHasItsRedundancyAfterAReadOnlyStartToo) {
  with_many_seeds(fail_after_read_only_start);
}

// The member's journal and data stop being readable at some command of the recovery.
Task<> fail_during_recovery(World& world) {
  co_await tear_a_batch(world);
  Medium* medium = &world.media[world.random.below(world.media.size())];
  const Areas areas = world.areas_of(*medium);
  medium->service_time = [=, left = world.random.below(24)](MemberOffset, u64) mutable {
    if (left-- != 0) return Duration(1000);
    const MemberOffset end = areas.data_end();
    for (u64 at = areas.journal(0).value; at < end.value; at += kBlockSize)
      medium->bad_blocks.insert(at / kBlockSize);
    return Duration(1000);
  };
  world.expect(co_await world.start(), "start");
  if (world.engine) co_await world.verify();
}

TEST(Cuts, ATornBatchIsDecidedAgainIfItCannotBeCompleted) { with_many_seeds(fail_during_recovery); }

}  // namespace
}  // namespace weft::sim
