// What streams and jobs ask of hard disks, judged by where the commands fall on the members.
#include "lib/store/areas.h"
#include "lib/store/table_page.h"
#include "tests/sim/checks.h"
#include "tests/sim/seeds.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr u64 kTile = 2 * kMiB;
constexpr u64 kRate = 200'000'000;

// A disk that takes commands as they come, and seeks for each that does not follow the last of its
// kind. So it has a cache that keeps writes out of the way of reads, and is no cleverer than that.
// It passes over a single block, as the copy of a leaf is, without a seek.
struct Arm {
  Duration serve(MemberOffset offset, u64 length, bool write) {
    Duration time(length * 1'000'000'000 / kRate);
    MemberOffset& head = heads.at(write ? 1 : 0);
    if (length > 0 && offset != head && offset != head + kBlockSize) {
      time += 3ms;
      if (offset >= data) {
        ++(write ? write_runs : read_runs);
      } else {
        ++(offset >= journal ? journal_trips : table_trips);
      }
    }
    if (offset >= data) (write ? bytes_written : bytes_read) += length;
    if (length > 0) head = offset + length;
    busy += time;
    free_at = std::max(free_at, now()) + time;
    return free_at - now();
  }

  MemberOffset journal;
  MemberOffset data;
  std::array<MemberOffset, 2> heads{};
  Instant free_at{};
  Duration busy{};
  u64 bytes_read = 0;  // These four are of the data area.
  u64 bytes_written = 0;
  u64 read_runs = 0;
  u64 write_runs = 0;
  u64 table_trips = 0;  // And to the labels.
  u64 journal_trips = 0;
};

class Shelf {
 public:
  explicit Shelf(World& world) : world_(world) {}

  // Each member holds about so many tiles of data.
  Task<> create(u32 members, u32 width, u64 tiles) {
    const Blueprint plan{.width = width, .members = members, .spares = 1, .lanes = 32};
    Geometry geometry = *plan.geometry();
    geometry.layout = geometry.layout->retiled(kTile / geometry.strip, 0);
    world_.rotation = Rotation::kAll;
    world_.settings.cache_size = 256 * kMiB;
    world_.settings.auto_rebuild = false;
    world_.memory_allowance = 64 * kMiB;
    const u64 stripes = geometry.layout->stripes_within(tiles * kTile / geometry.strip);
    co_await world_.create(geometry, stripes * geometry.data_blocks(), 0, 1024);
    for (Medium& medium : world_.media) {
      const Areas areas = world_.areas_of(medium);
      const auto arm = std::make_shared<Arm>(Arm{areas.journal(0), areas.data_start()});
      medium.service_time = [arm, &medium, seen = u64{0}](MemberOffset at, u64 length) mutable {
        return arm->serve(at, length,
                          std::exchange(seen, medium.traffic.writes) != medium.traffic.writes);
      };
      arms_.push_back(arm);
    }
    world_.expect(co_await world_.start(), "start");
  }

  void reset() {
    for (const auto& arm : arms_) *arm = {arm->journal, arm->data, arm->heads, arm->free_at};
    began_ = now();
  }
  [[nodiscard]] u64 sum(u64 Arm::* count) const {
    u64 total = 0;
    for (const auto& arm : arms_) total += (*arm).*count;
    return total;
  }
  [[nodiscard]] u64 mean_read() const { return sum(&Arm::bytes_read) / sum(&Arm::read_runs); }
  [[nodiscard]] u64 mean_write() const { return sum(&Arm::bytes_written) / sum(&Arm::write_runs); }
  // The share of the time since reset() for which the busiest member worked.
  [[nodiscard]] double busiest() const {
    Duration most{};
    for (const auto& arm : arms_) most = std::max(most, arm->busy);
    return std::chrono::duration<double>(most) / (now() - began_);
  }

 private:
  World& world_;
  std::vector<std::shared_ptr<Arm>> arms_;
  Instant began_{};
};

Task<> read_in_order(World& world) {
  const u64 end = world.everything().end;
  for (u64 first = 0; first < end; first += 2048) {
    const Sectors some{first, std::min(end, first + 2048)};
    (void)co_await world.read(some);
  }
}

Task<> wait_until_spared(World& world) {
  while (world.engine->report().health != Health::kSpared) co_await sleep_for(10ms);
}

SIM_TEST(HardDisks, StreamsAndAScrubComeInLongRuns) {
  Shelf shelf(world);
  co_await shelf.create(7, 6, 21);
  shelf.reset();
  co_await fill(world, world.everything());
  EXPECT_GT(shelf.mean_write(), 2 * kTile);
  // A batch for each 2 MiB would be 84, with four copies of each manifest.
  EXPECT_LT(shelf.sum(&Arm::journal_trips), 80U);

  co_await restart(world);
  shelf.reset();
  co_await read_in_order(world);
  EXPECT_GT(shelf.mean_read(), kTile);
  // Each member has 32 leaves.
  EXPECT_LT(shelf.sum(&Arm::table_trips), 7U * 8);

  co_await restart(world);
  shelf.reset();
  world.expect(co_await world.engine->scrub(false), "scrub");
  co_await world.wait_for_jobs();
  EXPECT_GT(shelf.mean_read(), 2 * kTile);
}

SIM_TEST(HardDisks, ARebuildMovesWholeTilesAndKeepsItsBusiestSurvivorAtWork) {
  Shelf shelf(world);
  co_await shelf.create(16, 5, 16);
  co_await fill(world, world.everything());
  co_await restart(world);
  world.expect(co_await world.engine->fail(Slot(3)), "fail");
  shelf.reset();
  world.expect(co_await world.engine->rebuild(), "rebuild");
  co_await wait_until_spared(world);
  EXPECT_GT(shelf.mean_read(), kTile * 3 / 4);
  EXPECT_GT(shelf.busiest(), 0.7);
  unplug(world, 0);
  unplug(world, 9);
  co_await world.verify();
}

struct Readers {
  u64 reads = 0;
  bool stopping = false;
  Group group;
};

Task<> read_at_random(World& world, Readers& readers) {
  while (!readers.stopping) {
    (void)co_await world.read(block(world.random.below(world.everything().end / 8)));
    ++readers.reads;
  }
}

struct Shares {
  double clients = 0;  // Of their rate with no job.
  double job = 0;      // Of the disks' rate, on the busiest.
};

Task<Shares> rebuild_under_load(World& world, u32 failures) {
  Shelf shelf(world);
  co_await shelf.create(7, 6, 70);
  co_await fill(world, world.everything());
  co_await restart(world);
  for (u32 slot = 0; slot < failures; ++slot)
    world.expect(co_await world.engine->fail(Slot(slot)), "fail");
  Readers readers;
  for (int i = 0; i < 16; ++i) readers.group.spawn(read_at_random(world, readers));
  co_await sleep_for(1s);
  readers.reads = 0;
  co_await sleep_for(1s);
  const double alone = static_cast<double>(readers.reads);

  world.expect(co_await world.engine->rebuild(), "rebuild");
  shelf.reset();
  readers.reads = 0;
  const Instant began = now();
  while (world.engine->report().job) co_await sleep_for(10ms);
  const double seconds = std::chrono::duration<double>(now() - began).count();
  const Shares shares{
      static_cast<double>(readers.reads) / seconds / alone,
      static_cast<double>(shelf.sum(&Arm::bytes_read) + shelf.sum(&Arm::bytes_written)) /
          (7 - failures) / seconds / kRate};
  fmt::print("clients kept {:.2f}, and the job had {:.2f}\n", shares.clients, shares.job);
  readers.stopping = true;
  co_await readers.group.join();
  co_return shares;
}

SIM_TEST(HardDisks, ClientsKeepMostOfTheirRateBesideARebuild) {
  const Shares shares = co_await rebuild_under_load(world, 1);
  EXPECT_GT(shares.clients, 0.7);
  EXPECT_GT(shares.job, 0.2);
}

// Only until the stripes that lack two strips are done, so these are means over both parts.
SIM_TEST(HardDisks, TheRebuildComesFirstWithNoRedundancyLeft) {
  const Shares shares = co_await rebuild_under_load(world, 2);
  EXPECT_GT(shares.clients, 0.1);
  EXPECT_LT(shares.clients, 0.6);
  EXPECT_GT(shares.job, 0.33);
}

Task<> rewrite_for_ever(World& world, const bool& stopping) {
  u64 next = 0;
  while (!stopping) {
    (void)co_await world.write(block(next));
    next = (next + 1) % 512;
    co_await sleep_for(20us);
  }
}

SIM_TEST(HardDisks, StripesThatAreRewrittenAllTheTimeHoldNobodyUp) {
  Shelf shelf(world);
  co_await shelf.create(7, 6, 4);
  world.settings.cache_size = 8 * kMiB;
  co_await restart(world);
  bool stopping = false;
  Group clients;
  clients.spawn(rewrite_for_ever(world, stopping));
  co_await sleep_for(3s);
  const Instant began = now();
  (void)co_await world.write(block(100), true);
  EXPECT_LT(now() - began, 2s);
  stopping = true;
  co_await clients.join();
}

SIM_TEST(HardDisks, ABadSectorInTheTableIsNotReadAgainAndAgain) {
  Shelf shelf(world);
  co_await shelf.create(7, 6, 21);
  co_await fill(world, world.everything());
  co_await restart(world);
  // Both places of the leaf that a scrub needs last but one.
  Medium& medium = world.media[0];
  const u64 pages = table_blocks_for(world.areas_of(medium).data_blocks) / 2;
  for (const u64 place : {u64{29}, pages + 29})
    medium.bad_blocks.insert(Areas::table(place).value / kBlockSize);
  u64 failed_runs = 0;
  medium.service_time = [&](MemberOffset at, u64 length) {
    const auto bad = medium.bad_blocks.lower_bound(at.value / kBlockSize);
    if (length > kBlockSize && bad != medium.bad_blocks.end() &&
        *bad * kBlockSize < at.value + length)
      ++failed_runs;
    return Duration(1ms);
  };
  world.expect(co_await world.engine->scrub(false), "scrub");
  co_await world.wait_for_jobs();
  medium.service_time = {};
  EXPECT_EQ(failed_runs, 1U);
  co_await world.verify();
}

// The whole migration takes longer than the member stays, and fits the gap in one step.
SIM_TEST(HardDisks, AMigrationAdvancesWhileAMemberFlaps) {
  const Blueprint plan{.width = 5, .members = 6, .lanes = 4};
  world.rotation = Rotation::kAll;
  world.settings.auto_rebuild = false;
  co_await create_and_start(world, plan, 6000, 4000);
  co_await fill(world, world.everything());
  for (Medium& medium : world.media) medium.read_delay = 400ms;
  const Blueprint wider{.width = 6, .members = 6, .lanes = 4};
  MigrationRequest request{.geometry = *wider.geometry(), .keep_size = true};
  for (u32 slot = 0; slot < 6; ++slot) request.members.push_back({Slot(slot)});
  EXPECT_TRUE((co_await world.engine->migrate(std::move(request))).ok());
  int flaps = 0;
  for (; flaps < 40 && world.engine->report().job; ++flaps) {
    co_await sleep_for(8s);
    world.media[2].disconnect(world.random, false);
  }
  EXPECT_GT(flaps, 2);
  EXPECT_LT(flaps, 40);
  for (Medium& medium : world.media) medium.read_delay = {};
  co_await world.wait_for_jobs();
  co_await world.verify();
}

Task<> write_at_random(World& world, const bool& stopping) {
  while (!stopping && !world.crashed()) {
    const u64 first = world.random.below(world.everything().end / 8 - 64) * 8;
    const Sectors some{first, first + 8 * world.random.between(1, 64)};
    (void)co_await world.write(some, world.random.one_in(2));
    co_await sleep_for(20ms);
  }
}

// Tiles are taken out of order, so the saved cursor must stay behind the oldest that waits.
Task<> interrupt_rebuild(World& world, Tally& tally) {
  Shelf shelf(world);
  co_await shelf.create(9, 4, 6);
  world.settings.cache_size = (8 * kMiB) << world.random.below(3);
  co_await fill(world, world.everything());
  co_await restart(world);
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  world.expect(co_await world.engine->rebuild(), "rebuild");
  for (int round = 0; round < 4 && world.engine->report().job; ++round) {
    bool stopping = false;
    Group clients;
    clients.spawn(write_at_random(world, stopping));
    co_await sleep_for(Duration(world.random.below(80'000'000)));
    const bool cut = world.random.one_in(2);
    if (cut) world.crash(Crash::kPowerCut);
    stopping = true;
    co_await clients.join();
    ++tally[cut ? "cut" : "stop"];
    (void)co_await world.stop();
    world.expect(co_await world.start(), "start");
    if (!world.engine) co_return;
  }
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kSpared);
  const auto first = static_cast<u32>(world.random.between(1, 7));
  unplug(world, first);
  unplug(world, static_cast<u32>(world.random.between(first + 1, 8)));
  co_await world.verify(true);
}

TEST(HardDisks, ARebuildOutOfOrderSurvivesStopsAndCuts) {
  run_seeds(interrupt_rebuild, 125, {"cut", "stop"});
}

// So many leaves are dirty that the stop writes most of them before its checkpoint.
Task<> cut_while_tables_are_written(World& world, Tally& tally) {
  world.rotation = Rotation::kAll;
  world.settings.cache_size = 64 * kMiB;
  co_await world.create_real(*kMirror.geometry(), 64 * kGiB);
  world.expect(co_await world.start(), "start");
  const auto scatter = [&] { return block(world.random.below(world.everything().end / 8)); };
  for (int i = 0; i < 700; ++i) (void)co_await world.write(scatter());
  (void)co_await world.flush();
  Group commands;
  const auto save = [](World& in) -> Task<> { (void)co_await in.engine->pause(true); };
  commands.spawn(save(world));
  world.crash_after(world.random.below(6000), Crash::kPowerCut);
  while (commands.running() > 0 && !world.crashed()) {
    (void)co_await world.write(scatter(), true);
    ++tally["write beside a checkpoint"];
  }
  co_await commands.join();
  ++tally[world.crashed() ? "cut in it" : "cut after it"];
  world.cancel_crash();
  if (!world.crashed()) world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  unplug(world, static_cast<u32>(world.random.below(2)));
  world.expect(co_await world.start(), "start");
  if (world.engine) co_await world.verify(true);
}

TEST(HardDisks, TablesThatAreWrittenAheadSurviveACut) {
  run_seeds(cut_while_tables_are_written, 50,
            {"write beside a checkpoint", "cut in it", "cut after it"});
}

}  // namespace
}  // namespace weft::sim
