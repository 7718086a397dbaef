// What requests and jobs cost, counted on the members.
#include "lib/model/geometry.h"
#include "lib/runtime/buffer.h"
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

u64 bytes_moved(const Traffic& traffic) { return traffic.bytes_read + traffic.bytes_written; }

// In proportion to its length, one command at a time.
void limit_rate(Medium& medium, u64 bytes_per_second) {
  medium.service_time = [busy_until = Instant(), bytes_per_second](MemberOffset,
                                                                   u64 length) mutable {
    busy_until = std::max(busy_until, now()) + Duration(length * 1'000'000'000 / bytes_per_second);
    return busy_until - now();
  };
}

SIM_TEST(Cost, FreeSpaceNeedsNoReadsAndNoJournal) {
  const Blueprint plan{.code = "raid6", .width = 8, .members = 8, .lanes = 16};
  world.settings.cache_size = 32 * kMiB;
  co_await create_and_start(world, plan, 96 * 40);
  reset_traffic(world);
  const Sectors all = world.everything();
  co_await fill(world, all);
  EXPECT_EQ(total_traffic(world).bytes_read, 0U);
  EXPECT_LT(total_traffic(world).bytes_written, all.bytes() * 140 / 100);

  reset_traffic(world);
  (void)co_await world.read(block(1000));
  EXPECT_EQ(total_traffic(world).reads, 1U);
  reset_traffic(world);
  (void)co_await world.write(block(2000), true);
  EXPECT_EQ(total_traffic(world).reads, 3U);

  reset_traffic(world);
  (void)co_await world.zero(all);
  (void)co_await world.read(all);
  EXPECT_EQ(total_traffic(world).bytes_read, 0U);
  EXPECT_LT(total_traffic(world).bytes_written, all.bytes() / 100);
}

SIM_TEST(Cost, SmallSequentialWritesBecomeWholeStripes) {
  const Blueprint plan{.code = "raid6", .width = 6, .members = 7, .spares = 1, .lanes = 4};
  co_await create_and_start(world, plan, 1600);
  co_await fill(world, world.everything());
  reset_traffic(world);
  for (u64 index = 0; index < 1600; ++index) (void)co_await world.write(block(index));
  (void)co_await world.flush();
  EXPECT_EQ(total_traffic(world).bytes_read, 0U);
}

SIM_TEST(Cost, AFewCachedBlocksDoNotSplitALargeRead) {
  const Blueprint plan{.code = "raid5", .width = 4, .members = 4, .lanes = 16};
  world.settings.cache_size = 32 * kMiB;
  co_await create_and_start(world, plan, 48 * 4);
  co_await fill(world, world.everything());
  co_await restart(world);
  for (const u64 index : {3, 20, 40}) (void)co_await world.read(block(index));
  reset_traffic(world);
  (void)co_await world.read({0, block(48).first});
  EXPECT_EQ(total_traffic(world).reads, 3U);
}

SIM_TEST(Cost, FollowsWhatIsAllocatedOnHugeMembers) {
  const Blueprint plan{
      .code = "raid6", .width = 6, .members = 7, .spares = 1, .lanes = 16, .tile = 4};
  const Geometry geometry = *plan.geometry();
  co_await world.create_real(geometry, 64 * kTiB);
  world.expect(co_await world.start(), "start");
  const Sectors all = world.everything();
  const Sectors far{all.end - 1024, all.end};
  const Sectors middle = block(all.end / 16);
  co_await fill(world, far);
  co_await fill(world, middle);
  const std::vector<Extent> expected{{middle.offset().value, false},
                                     {kBlockSize, true},
                                     {(far.first - middle.end) * kSectorSize, false},
                                     {far.bytes(), true}};
  const auto extents = co_await world.engine->device().extents(all.offset(), all.bytes(), 8);
  EXPECT_EQ(*extents, expected);

  world.expect(co_await world.engine->fail(Slot(2)), "fail");
  world.expect(co_await world.engine->scrub(false), "scrub");
  co_await world.wait_for_jobs();
  MigrationRequest request{
      .geometry = *Blueprint{.code = "rs:2", .width = 6, .members = 6, .lanes = 8}.geometry()};
  for (const u32 slot : {0, 1, 3, 4, 5, 6}) request.members.push_back({.slot = Slot(slot)});
  const Result<MigrationForecast> forecast = co_await world.engine->migrate(request);
  EXPECT_TRUE(forecast.ok());
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  co_await world.verify();
  (void)co_await world.zero(all);
  co_await world.verify();
  // Most of it is the upper pages of the tables, which format 2 keeps twice.
  EXPECT_LT(bytes_moved(total_traffic(world)), (world.format == 1 ? 128 : 192) * kMiB);
}

Task<> rebuild_evenly(World& world, u32 members, std::string code) {
  // Members of 1 GiB, at one block for each strip of 64 KiB.
  const GeometryRequest request{.code = code, .width = code == "raid5" ? 4 : 6, .spares = 1};
  Geometry geometry = *choose_geometry(request, members, kGiB);
  const u64 blocks = *array_size(geometry, kGiB) / geometry.strip;
  geometry.strip = kBlockSize;
  world.settings.cache_size = 16 * kMiB;
  co_await world.create(geometry, blocks, 0, 4096);
  world.expect(co_await world.start(), "start");
  for (Medium& medium : world.media) medium.image.share_equal_blocks();
  const Buffer pattern = Buffer::zeroed(geometry.data_blocks() * kBlockSize * 64);
  for (u64 i = 0; i < pattern.size() / kBlockSize; ++i)
    pattern.block(i)[i % geometry.data_blocks()] = 1;
  for (u64 at = 0; at < blocks * kBlockSize; at += pattern.size()) {
    const ConstBytes some =
        pattern.bytes().first(std::min(pattern.size(), blocks * kBlockSize - at));
    world.expect(co_await world.engine->device().write(ArrayOffset(at), some, false), "write");
  }
  (void)co_await world.flush();
  world.expect(co_await world.engine->pause(true), "pause");
  world.expect(co_await world.engine->fail(Slot(members / 2)), "fail");
  reset_traffic(world);
  world.expect(co_await world.engine->pause(false), "resume");
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kSpared);

  u64 busiest = 0;
  for (const Medium& medium : world.media) busiest = std::max(busiest, bytes_moved(medium.traffic));
  const double ratio = static_cast<double>(busiest * (members - 1)) /
                       static_cast<double>(bytes_moved(total_traffic(world)));
  fmt::print("{} members, {}: the busiest survivor moves {:.4f} of the mean\n", members, code,
             ratio);
  EXPECT_LE(ratio, 1.03);
}

TEST(Rebuild, LoadsTheSurvivorsEvenly) {
  for (const u32 members : {7, 12, 13, 24, 41}) {
    for (const char* code : {"raid5", "raid6"}) {
      if (members > 7 && seeds_wanted() < kUsualSeeds) continue;
      EXPECT_EQ(simulate(1, [&](World& world) { return rebuild_evenly(world, members, code); }),
                "");
    }
  }
}

SIM_TEST(Rebuild, ReadsLessOfRdpWhenBytesAreTheObjective) {
  const Blueprint plan{.code = "rdp", .width = 8, .layout = "fixed", .members = 8};
  world.settings.objective = Objective::kBytes;
  co_await create_and_start(world, plan, 36 * 20);
  co_await fill(world, world.everything());
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  reset_traffic(world);
  const DiskPtr disk = world.open_disk(world.add_medium(world.media[0].size));
  world.expect(co_await world.engine->replace(Slot(0), disk), "replace");
  co_await world.wait_for_jobs();
  const u64 new_disks_labels = world.media.back().traffic.bytes_read;
  EXPECT_EQ(total_traffic(world).bytes_read - new_disks_labels, kBlockSize * 27 * 20);
}

SIM_TEST(Rebuild, TakesTheStripesWithTheLeastRedundancyFirst) {
  const Blueprint plan{.code = "raid6", .width = 4, .members = 13, .spares = 2};
  world.settings.job_rate = 64 * kKiB;
  co_await create_and_start(world, plan, 2000);
  co_await fill(world, world.everything());
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  world.expect(co_await world.engine->fail(Slot(1)), "fail");
  // A third of the way through the work, no stripe may still lack two strips.
  co_await sleep_for(14s);
  EXPECT_TRUE(world.engine->report().job.has_value());
  world.expect(co_await world.stop(), "stop");
  for (const u32 medium : {0, 1, 2}) unplug(world, medium);
  world.expect(co_await world.start(true, true), "a forced start");
  co_await world.verify();
}

Task<> read_for_a_while(World& world, u64& reads) {
  for (const Instant end = now() + 10s; now() < end; ++reads) {
    (void)co_await world.read(block(world.random.below(world.everything().end / 8)));
  }
}

// Ten seconds of each.
struct UnderLoad {
  u64 degraded_reads = 0;
  u64 rebuilding_reads = 0;
  JobReport job;
};

Task<UnderLoad> rebuild_under_load(World& world, Blueprint plan) {
  world.settings.auto_rebuild = false;
  world.settings.cache_size = 4 * kMiB;
  co_await create_and_start(world, plan, 48 * 400);
  co_await fill(world, world.everything());
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  for (Medium& medium : world.media) limit_rate(medium, 400'000);
  u64 reads = 0;
  std::vector<u64> counts;
  for (const bool rebuilding : {false, true}) {
    if (rebuilding) world.expect(co_await world.engine->rebuild(), "rebuild");
    Group clients;
    for (int i = 0; i < 32; ++i) clients.spawn(read_for_a_while(world, reads));
    co_await clients.join();
    counts.push_back(std::exchange(reads, 0));
  }
  fmt::print("reads while degraded {}, while rebuilding {}\n", counts[0], counts[1]);
  co_return UnderLoad{counts[0], counts[1], world.engine->report().job.value_or(JobReport())};
}

SIM_TEST(Rebuild, GivesWayToClientsWithoutStarving) {
  const Blueprint plan{.code = "raid6", .width = 4, .members = 13, .spares = 1, .lanes = 16};
  const UnderLoad seen = co_await rebuild_under_load(world, plan);
  EXPECT_GT(seen.rebuilding_reads, seen.degraded_reads * 7 / 10);
  EXPECT_GT(seen.job.done_bytes, seen.job.total_bytes / 20);
}

SIM_TEST(Rebuild, ComesFirstWithNoRedundancyLeft) {
  const Blueprint plan{.code = "raid5", .width = 4, .members = 13, .spares = 1, .lanes = 16};
  const UnderLoad seen = co_await rebuild_under_load(world, plan);
  EXPECT_LT(seen.rebuilding_reads, seen.degraded_reads * 6 / 10);
  EXPECT_GT(seen.rebuilding_reads, seen.degraded_reads / 10);
  EXPECT_GT(seen.job.done_bytes, seen.job.total_bytes / 4);
}

SIM_TEST(CatchUp, CopiesOnlyWhatChanged) {
  const Blueprint plan{.code = "raid6", .width = 5, .members = 5};
  co_await create_and_start(world, plan, 9000);
  co_await fill(world, world.everything());
  world.expect(co_await world.engine->fail(Slot(1)), "fail");
  for (u64 index = 0; index < 10; ++index) (void)co_await world.write(block(900 * index), true);
  reset_traffic(world);
  world.expect(co_await world.engine->online(world.open_disk(world.media[1]), false), "online");
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  EXPECT_LE(world.media[1].traffic.bytes_written, 40 * kBlockSize);
  world.expect(co_await world.stop(), "stop");
  unplug(world, 0);
  unplug(world, 2);
  world.expect(co_await world.start(), "start");
  co_await world.verify();
}

SIM_TEST(Migration, ReadsItsDataOnceAndWritesTheNewLayoutOnce) {
  const Geometry from =
      *choose_geometry({.code = "raid5", .layout = "left-symmetric"}, 5, 32 * kMiB);
  world.settings.cache_size = 16 * kMiB;
  co_await world.create_real(from, 32 * kMiB);
  world.expect(co_await world.start(), "start");
  const Sectors all = world.everything();
  co_await fill(world, all);
  const GeometryRequest wanted{.code = "raid6", .width = 6, .spares = 1, .layout = "pddl"};
  MigrationRequest request{.geometry = *choose_geometry(wanted, 8, 32 * kMiB)};
  for (u32 slot = 0; slot < 5; ++slot) request.members.push_back({.slot = Slot(slot)});
  while (request.members.size() < 8)
    request.members.push_back({.disk = world.open_disk(world.add_medium(32 * kMiB))});
  reset_traffic(world);
  const Result<MigrationForecast> forecast = co_await world.engine->migrate(request);
  EXPECT_TRUE(forecast.ok());
  co_await world.wait_for_jobs();
  const Traffic traffic = total_traffic(world);
  const auto data = static_cast<double>(all.bytes());
  fmt::print("read {:.3f} of the data, wrote {:.3f} of the new data and parity\n",
             static_cast<double>(traffic.bytes_read) / data,
             static_cast<double>(traffic.bytes_written) / (data * 1.5));
  EXPECT_LE(traffic.bytes_read, all.bytes() * 11 / 10);
  EXPECT_LE(traffic.bytes_written, all.bytes() * 3 / 2 * 12 / 10);
  EXPECT_GT(world.everything().end, all.end);
  co_await world.verify();
}

SIM_TEST(Straggler, ReadsGoRoundItAndComeBack) {
  const Blueprint plan{.code = "raid6", .width = 6, .members = 7, .spares = 1, .lanes = 4};
  world.settings.cache_size = 256 * kKiB;
  co_await create_and_start(world, plan, 2000);
  co_await fill(world, world.everything());
  for (const Duration delay : {1ms, 100ms, 1ms}) {
    for (Medium& medium : world.media) {
      medium.service_time = [time = &medium == &world.media[3] ? delay : 1ms](MemberOffset, u64) {
        return time;
      };
    }
    reset_traffic(world);
    u64 reads = 0;
    u64 late = 0;
    for (const Instant end = now() + 15s; now() < end; ++reads) {
      const Instant start = now();
      (void)co_await world.read(block(world.random.below(2000)));
      if (now() - start > 20ms) ++late;
    }
    EXPECT_LT(late, reads / 100);
    EXPECT_EQ(world.engine->report().members[3].slow, delay > 1ms);
  }
}

}  // namespace
}  // namespace weft::sim
