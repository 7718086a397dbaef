// What format 2 adds: overwrites that move, leaves beside their data, an index that survives
// damage, and members that grow. Each is judged by what the disks see and hold.
#include "lib/array/state/state.h"
#include "tests/sim/format2_checks.h"
#include "tests/sim/table_pages.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

// The array is several times as large as the spare places, so they are used up again and again.
FORMAT_2_TEST(ALargeOverwriteIsWrittenOnce) {
  world.segmenting = {.segment_blocks = 64, .spare_places = 16};
  world.settings.cache_size = 8 * kMiB;
  co_await create_and_start(world, kWide, 24'000);
  co_await stream(world, world.everything());
  for (int pass = 0; pass < 2; ++pass) {
    const double amplification = co_await amplification_of_overwrite(world);
    EXPECT_LT(amplification, 1.5);
  }
  co_await cut_power_and_verify(world);
  co_await expect_clean_scrub(world);
}

FORMAT_2_TEST(WithoutSparePlacesTheJournalServes) {
  world.segmenting = {.segment_blocks = 64, .spare_places = 0};
  co_await create_and_start(world, kWide, 2400);
  co_await stream(world, world.everything());
  const double amplification = co_await amplification_of_overwrite(world);
  EXPECT_GT(amplification, 2.6);
  co_await cut_power_and_verify(world);
}

// Each short stream leaves segments half moved, which would use up the spare places.
FORMAT_2_TEST(MovesThatAreLeftUnfinishedGiveTheirPlacesBack) {
  world.segmenting = {.segment_blocks = 16, .spare_places = 8};
  co_await create_and_start(world, kWide, 9600);
  co_await stream(world, world.everything());
  for (u64 piece = 0; piece < 12; ++piece) {
    const u64 moved = world.engine->report().moved_stripes;
    const u64 first = 8 * 24 * (1 + 32 * (piece * 5 % 12));
    const Sectors some{first, first + 8 * 24 * 10};
    co_await stream(world, some);
    EXPECT_GT(world.engine->report().moved_stripes, moved) << piece;
  }
  co_await checkpoint(world);
  for (const Medium& medium : world.media) {
    const Label label = label_on(medium).value_or(Label());
    EXPECT_EQ(label.placement.free.size(), 8U);
  }
  co_await cut_power_and_verify(world);
}

FORMAT_2_TEST(TheDisksHoldEachBlockWhereTheFormatSays) {
  world.segmenting = {.segment_blocks = 6, .spare_places = 12};
  co_await create_and_start(world, kWide, 9600);
  for (int pass = 0; pass < 2; ++pass) co_await stream(world, world.everything());
  co_await checkpoint(world);
  u64 moved = 0;
  for (u64 index = 0; index < 9600; index += 7) {
    const Result<Location> found = co_await world.engine->look_up(block(index).offset());
    const Medium& medium = world.medium_at(found->place.path);
    const MemberReader reader(medium, label_on(medium).value_or(Label()));
    const u32 code = reader.code_of(found->place.block);
    const u64 at = reader.block_at(found->place.block, code);
    EXPECT_EQ(at * kBlockSize, found->place.offset.value);
    BlockData contents;
    medium.image.read(at, contents.data());
    EXPECT_TRUE(Model::value_of(8 * index, contents.data()).has_value()) << index;
    moved += code != 0 ? 1 : 0;
  }
  EXPECT_GT(moved, 1000U);
}

// After a fill, an overwrite that moves, and small writes through the journal.
FORMAT_2_TEST(ARandomReadOfAHardDiskStaysWithinOneSegment) {
  world.rotation = Rotation::kAll;
  world.segmenting = {.segment_blocks = 64, .spare_places = 16};
  world.settings.cache_size = 8 * kMiB;
  co_await create_and_start(world, kWide, 12'000);
  co_await stream(world, world.everything());
  const Sectors half{0, world.everything().end / 2};
  co_await stream(world, half);
  for (u64 index = 5; index < 12'000; index += 1000) (void)co_await world.write(block(index), true);
  co_await restart(world);
  co_await sleep_for(100ms);

  std::vector<MemberOffset> commands;
  for (Medium& medium : world.media) {
    medium.service_time = [&commands](MemberOffset offset, u64) {
      commands.push_back(offset);
      return Duration(1ms);
    };
  }
  for (u64 index = 9; index < 12'000; index += 1000) {
    commands.clear();
    const Instant began = now();
    (void)co_await world.read(block(index));
    EXPECT_LT(now() - began, 1900us) << "the leaf and the block are asked for together";
    EXPECT_LE(commands.size(), 2U) << index;
    const auto [low, high] = std::ranges::minmax(commands);
    EXPECT_LE(high - low, 33 * kBlockSize) << index;
  }
  for (Medium& medium : world.media) medium.service_time = {};
}

// With no redundancy, so that nothing but the metadata's own copies can hide the damage.
FORMAT_2_TEST(NoSingleBlockOfMetadataCostsMoreThanItDescribes) {
  constexpr u64 kSegment = 2;
  world.segmenting = {.segment_blocks = kSegment, .spare_places = 16};
  const Blueprint plan{.code = "raid0", .width = 2, .members = 2};
  co_await create_and_start(world, plan, 1100);
  const std::array<Sectors, 2> written{{{0, 8 * 40}, {8 * 1040, 8 * 1080}}};
  for (int pass = 0; pass < 3; ++pass) {
    for (const Sectors& some : written) co_await stream(world, some);
    co_await checkpoint(world);
  }
  EXPECT_GT(world.engine->report().moved_stripes, 0U);
  world.expect(co_await world.stop(), "stop");

  Medium& medium = world.media[0];
  const MemberReader reader(medium, label_on(medium).value_or(Label()));
  EXPECT_EQ(reader.levels(), 3U);
  const World::Snapshot whole = world.snapshot();
  world.losses_expected = true;
  std::map<std::optional<size_t>, u64> flipped;
  for (const u64 at : medium.image.written_blocks()) {
    if (at >= reader.first_data_block() && at < (medium.size - kLabelZone) / kBlockSize) continue;
    world.restore(whole);
    medium.image.rot(at, world.random);
    ++flipped[reader.level_of(at)];
    world.expect(co_await world.start(), "start");
    if (!world.engine) co_return;
    u64 lost = 0;
    for (const Sectors& some : written) {
      for (u64 index = some.first / 8; index < some.end / 8; ++index) {
        const Status status = co_await world.read(block(index));
        lost += status ? 0 : 1;
      }
    }
    EXPECT_LE(lost, reader.level_of(at) == 0U ? kSegment : 0) << "block " << at;
    world.crash(Crash::kPowerCut);
    (void)co_await world.stop();
  }
  EXPECT_EQ(flipped.size(), 4U);  // Three levels, and the labels and the journal.
}

FORMAT_2_TEST(AScrubMendsEitherCopyOfTheIndex) {
  co_await create_and_start(world, kRaid5, 200);
  co_await fill(world, world.everything());
  for (const u64 copy : {0, 1}) {
    co_await checkpoint(world);
    Medium& medium = world.media[1];
    const u64 root = pages_above(medium, MemberBlock()).at(0).block;
    medium.image.rot(root + copy, world.random);
    co_await expect_clean_scrub(world);
    BlockData first;
    BlockData second;
    medium.image.read(root, first.data());
    medium.image.read(root + 1, second.data());
    EXPECT_EQ(first, second);
  }
  EXPECT_EQ(world.engine->report().members[1].errors.checksum, 2U);
}

FORMAT_2_TEST(AMemberThatLosesAllItsTableIsRepairedInPlace) {
  world.segmenting = {.segment_blocks = 8, .spare_places = 8};
  co_await create_and_start(world, kRaid5, 600);
  for (int pass = 0; pass < 2; ++pass) co_await stream(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  Medium& medium = world.media[2];
  const MemberReader reader(medium, label_on(medium).value_or(Label()));
  for (const u64 at : medium.image.written_blocks()) {
    if (reader.level_of(at)) medium.image.write(at, zero_block(), 0);
  }
  world.expect(co_await world.start(), "start");
  co_await world.verify();
  co_await sleep_for(10s);
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  co_await expect_clean_scrub(world);
  unplug(world, 0);
  co_await cut_power_and_verify(world);
}

// The array has no redundancy to spare, so the rest of that member must go on serving.
FORMAT_2_TEST(ALostPageOfTheIndexCostsOnlyWhatLiesUnderIt) {
  world.segmenting = {.segment_blocks = 2, .spare_places = 16};
  const Blueprint plan{.code = "raid0", .width = 2, .members = 2};
  co_await create_and_start(world, plan, 2200);
  for (int pass = 0; pass < 2; ++pass) co_await stream(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  Medium& medium = world.media[0];
  std::set<u64> destroyed;
  for (const u64 index : {512, 600}) {
    for (const TablePage& page : pages_above(medium, MemberBlock(index))) {
      for (u64 i = 0; page.first != MemberBlock() && i < page.copies; ++i)
        destroyed.insert(page.block + i);
    }
  }
  for (const u64 at : destroyed) medium.image.write(at, zero_block(), 0);
  world.expect(co_await world.start(), "start");
  const Sectors under{8 * 1024, 8 * 2048};
  (void)co_await world.read(block(2100));
  co_await stream(world, under);
  co_await cut_power_and_verify(world);
  EXPECT_EQ(world.engine->report().members[0].state, MemberState::kActive);
  co_await stream(world, world.everything());
  co_await cut_power_and_verify(world);
}

Task<> take_checkpoints(World& world, const bool& done) {
  while (!done && !world.crashed()) {
    (void)co_await world.engine->pause(false);
    co_await sleep_for(Duration(world.random.below(6'000'000)));
  }
}

Task<> write_streams(World& world, u64 requests) {
  for (; requests > 0 && !world.crashed(); --requests) {
    const u64 first = 2 * world.random.below(12);
    const Sectors some{8 * first, 8 * (first + 2 * world.random.between(4, 12))};
    (void)co_await world.write(some, true);
  }
}

// A flush may find the block that another client has written being stored.
Task<> write_blocks(World& world, u64 requests) {
  for (; requests > 0 && !world.crashed(); --requests) {
    (void)co_await world.write(block(world.random.below(6)));
    co_await sleep_for(Duration(world.random.below(2'000'000)));
    if (!world.crashed()) (void)co_await world.flush();
  }
}

// Checkpoints follow each other closely, so that a cut is likely to fall within one.
Task<> cut_beside_checkpoints(World& world) {
  world.segmenting = {.segment_blocks = world.random.between(2, 3), .spare_places = 8};
  const Blueprint plan{.code = "raid5", .width = 3, .members = 3};
  co_await create_and_start(world, plan, 48);
  co_await fill(world, world.everything());
  if (!world.random.one_in(4)) world.crash_after(world.random.below(500), Crash::kPowerCut);
  bool done = false;
  Group checkpoints;
  Group clients;
  checkpoints.spawn(take_checkpoints(world, done));
  for (int i = 0; i < 2; ++i) clients.spawn(write_streams(world, 8));
  if (world.rotation == Rotation::kAll) clients.spawn(write_blocks(world, 12));
  co_await clients.join();
  done = true;
  co_await checkpoints.join();
  world.cancel_crash();
  world.expect(co_await world.stop(), "stop");
  if (!world.crashed()) {
    const Result<State> state = State::decode(label_on(world.media[0]).value_or(Label()).state);
    EXPECT_TRUE(state->log.blocks.empty()) << "an orderly stop leaves nothing in the intent log";
  }
  world.media[world.random.below(3)].plugged = false;
  world.expect(co_await world.start(), "start");
  if (world.engine) co_await world.verify();
}

TEST(Format2, MovesAndLoggedBlocksSurviveACutInACheckpoint) {
  for (u64 seed = first_seed(); seed < first_seed() + seeds_wanted(); ++seed)
    ASSERT_EQ(simulate(seed, cut_beside_checkpoints, 2), "") << "seed " << seed;
}

// The second time, the table gains a level.
FORMAT_2_TEST(AMigrationUsesMembersThatHaveGrown) {
  world.segmenting = {.segment_blocks = 8, .spare_places = 8};
  co_await create_and_start(world, kRaid5, 600, 64);
  for (const u64 more : {2 * kMiB, 12 * kMiB}) {
    co_await stream(world, world.everything());
    const u64 before = world.engine->report().size;
    for (Medium& medium : world.media) medium.size += more;
    const u64 after = co_await migrate_in_place(world, kRaid5);
    EXPECT_GT(after, before + 3 * more / 2);
    co_await cut_power_and_verify(world);
  }
  for (int pass = 0; pass < 2; ++pass) co_await stream(world, world.everything());
  co_await expect_clean_scrub(world);
  unplug(world, 3);
  co_await cut_power_and_verify(world);
}

}  // namespace
}  // namespace weft::sim
