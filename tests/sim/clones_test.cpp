// Copies of arrays and of members, disks that are not what they seem, and disks that have shrunk.
#include <algorithm>
#include <set>

#include "lib/store/areas.h"
#include "tests/sim/checks.h"
#include "tests/sim/seeds.h"

namespace weft::sim {
namespace {

using namespace std::chrono_literals;

constexpr u64 kCloneBlocks = 24;

// As dd makes it, with what the disk has not flushed yet. It is not plugged in.
Medium& copy_disk(World& world, const Medium& original) {
  Medium& copy = world.add_medium(original.size);
  copy.image = original.image;
  copy.image.cut(world.random);
  copy.plugged = false;
  if (!original.serial.empty()) copy.serial = "serial of " + copy.path;
  return copy;
}

// Of n members, the originals are media 0 to n - 1, and their copies follow in the same order.
void copy_all(World& world) {
  for (size_t i = 0, count = world.media.size(); i < count; ++i) copy_disk(world, world.media[i]);
}

void plug_only(World& world, const std::set<size_t>& media) {
  for (size_t i = 0; i < world.media.size(); ++i) world.media[i].plugged = media.contains(i);
}

std::set<size_t> span_of(size_t first, size_t count) {
  std::set<size_t> media;
  for (size_t i = 0; i < count; ++i) media.insert(first + i);
  return media;
}

void give_serials(World& world) {
  for (Medium& medium : world.media) medium.serial = "serial of " + medium.path;
}

Task<> stop_and_remember(World& world) {
  world.last_use = LastUse::of(world.engine->report());
  world.expect(co_await world.stop(), "stop");
}

std::set<size_t> written_media(const World& world) {
  std::set<size_t> written;
  for (size_t i = 0; i < world.media.size(); ++i) {
    if (world.media[i].traffic.writes > 0) written.insert(i);
  }
  return written;
}

bool warns(const World& world, std::string_view text) {
  return std::ranges::any_of(world.engine->report().warnings,
                             [&](const std::string& each) { return each.find(text) != each.npos; });
}

// Two lives of one array, which part at a random moment. It is judged by its contents alone: each
// life writes its own letter over everything, flushes, and counts its rounds.
class TwoLives {
 public:
  TwoLives(World& world, Tally& tally) : world_(world), random_(world.random), tally_(tally) {}

  Task<> run();

 private:
  Task<Status> write_round(u8 letter);
  Task<> copy_at_random();
  Task<> live(std::set<size_t> media, u8 letter);
  Task<> mix();
  Task<std::set<u8>> read_letters() const;

  World& world_;
  Random& random_;
  Tally& tally_;
  size_t members_ = 0;
};

Task<Status> TwoLives::write_round(u8 letter) {
  const Buffer data(kCloneBlocks * kBlockSize);
  std::ranges::fill(data.bytes(), letter);
  for (u64 i = 0; i < kCloneBlocks; ++i) data.block(i)[1] = static_cast<u8>(random_.next());
  co_return co_await world_.engine->device().write(ArrayOffset(0), data.bytes(), true);
}

Task<> TwoLives::copy_at_random() {
  const bool running = random_.one_in(2);
  ++tally_[running ? "copied while running" : "copied while stopped"];
  if (!running) {
    world_.expect(co_await world_.stop(), "stop");
    copy_all(world_);
    co_return;
  }
  Group work;
  work.spawn(write_round('p'));
  work.spawn(world_.engine->pause(false));  // A checkpoint.
  co_await sleep_for(Duration(random_.below(6'000'000)));
  copy_all(world_);
  co_await work.join();
}

Task<> TwoLives::live(std::set<size_t> media, u8 letter) {
  for (u64 starts = random_.between(1, 3); starts > 0; --starts) {
    if (!world_.engine) {
      plug_only(world_, media);
      world_.expect(co_await world_.start(), "the start of one life");
      if (!world_.engine) co_return;
    }
    world_.expect(co_await write_round(letter), "a write");
    for (u64 more = random_.between(1, 3); more > 0; --more)
      world_.expect(co_await world_.engine->pause(false), "a checkpoint");
    if (letter == 'o') world_.last_use = LastUse::of(world_.engine->report());
    if (random_.one_in(3)) world_.crash(Crash::kPowerCut);
    (void)co_await world_.stop();
  }
}

Task<std::set<u8>> TwoLives::read_letters() const {
  std::set<u8> letters;
  const Buffer data(kBlockSize);
  for (u64 i = 0; i < kCloneBlocks; ++i) {
    const Status read = co_await world_.engine->device().read(block(i).offset(), data.bytes());
    letters.insert(read ? data.data()[0] : '?');
  }
  co_return letters;
}

// Each slot has its original, its copy, both or neither. More are plugged in once it runs.
Task<> TwoLives::mix() {
  const bool remembers = !random_.one_in(3);
  if (!remembers) world_.last_use = {};
  const size_t favoured = random_.below(2);
  std::set<size_t> media;
  for (size_t slot = 0; slot < members_; ++slot) {
    if (!random_.one_in(5)) media.insert(favoured * members_ + slot);
    if (random_.one_in(3)) media.insert((1 - favoured) * members_ + slot);
  }
  plug_only(world_, media);
  reset_traffic(world_);
  const Status started = co_await world_.start();
  ++tally_[started ? "started" : "refused"];
  if (!started) {
    if (!written_media(world_).empty()) world_.fault("a start that was refused wrote something");
    if (remembers && std::ranges::includes(media, span_of(0, members_)))
      world_.fault("it refused the disks that this machine last used: " + started.error().message);
    co_return;
  }
  const bool mixed = *media.begin() < members_ && *media.rbegin() >= members_;
  if (mixed) ++tally_["started from a mix"];
  plug_only(world_, span_of(0, 2 * members_));
  co_await sleep_for(3s);
  co_await world_.wait_for_jobs();

  const std::set<u8> letters = co_await read_letters();
  const bool copy = letters == std::set<u8>{'c'};
  if (!copy && letters != std::set<u8>{'o'}) world_.fault("it reads as a mix of both lives");
  for (const size_t medium : written_media(world_)) {
    if ((medium >= members_) != copy) world_.fault("it wrote to a disk of the other life");
  }
  if (copy && remembers && *media.begin() < members_)
    world_.fault("it took the copies, though this machine last used an original that is there");
  world_.expect(co_await world_.stop(), "stop");
}

Task<> TwoLives::run() {
  const Blueprint spared{.code = "raid5", .width = 3, .members = 5, .spares = 1};
  const Blueprint plan = std::array{kRaid5, kRaid6, kMirror, spared}.at(random_.below(4));
  members_ = plan.members;
  const Geometry geometry = *plan.geometry();
  world_.choose_format();
  co_await world_.create(geometry, kCloneBlocks, 0, 256);
  if (random_.one_in(2)) give_serials(world_);
  world_.expect(co_await world_.start(), "start");
  world_.expect(co_await write_round('p'), "a write");
  co_await copy_at_random();
  co_await live(span_of(0, members_), 'o');
  const LastUse here = std::exchange(world_.last_use, {});
  co_await live(span_of(members_, members_), 'c');
  world_.crash(Crash::kPowerCut);  // The mix is tried in another boot.
  world_.last_use = here;
  co_await mix();
}

Task<> run_two_lives(World& world, Tally& tally) {
  TwoLives lives(world, tally);
  co_await lives.run();
}

TEST(Clones, ThatHaveBothBeenUsedAreNeverMerged) {
  run_seeds(run_two_lives, 1,
            {"copied while running", "copied while stopped", "refused", "started from a mix"});
}

Task<> one_original_dead(World& world, bool serials) {
  co_await create_and_start(world, kRaid5, 60);
  if (serials) give_serials(world);
  co_await restart(world);
  co_await fill(world, world.everything());
  co_await stop_and_remember(world);
  copy_all(world);
  plug_only(world, {1, 2, 3, 4, 5, 6, 7});
  reset_traffic(world);
  world.expect(co_await world.start(), "start");
  co_await sleep_for(5s);
  EXPECT_EQ(written_media(world), span_of(1, 3));
  EXPECT_TRUE(warns(world, "weft online sim disk4"));
  EXPECT_GE(std::ranges::count(world.events, "disk-ignored", &Event::kind), 4);

  world.expect(co_await world.engine->online(world.open_disk(world.media[4]), false), "online");
  co_await world.wait_for_jobs();
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  EXPECT_TRUE(world.engine->report().warnings.empty());
  co_await world.verify();
}

SIM_TEST(Clones, NeverStandInForADeadOriginalByThemselves) {
  return one_original_dead(world, false);
}

SIM_TEST(Clones, AreKnownByTheirSerialNumbers) { return one_original_dead(world, true); }

SIM_TEST(Clones, LoseToTheOriginalsEvenUnderTheirNames) {
  co_await create_and_start(world, kRaid5, 60);
  give_serials(world);
  co_await restart(world);
  co_await stop_and_remember(world);
  copy_all(world);
  for (size_t i = 0; i < 4; ++i) std::swap(world.media[i].path, world.media[4 + i].path);
  plug_only(world, span_of(0, 8));
  reset_traffic(world);
  world.expect(co_await world.start(), "start");
  EXPECT_EQ(written_media(world), span_of(0, 4));
}

SIM_TEST(Clones, ALoneBackupOfADeadMemberIsNotOverwritten) {
  co_await create_and_start(world, kRaid5, 60);
  Medium& backup = copy_disk(world, world.media[3]);
  co_await fill(world, world.everything());
  co_await restart(world);
  unplug(world, 3);
  backup.plugged = true;
  co_await restart(world);
  co_await sleep_for(5s);
  EXPECT_TRUE(warns(world, "is older than that member was"));
  EXPECT_EQ(backup.traffic.writes, 0U);
}

SIM_TEST(Clones, ABackupNeverBeatsTheArrayAfterItWasOnAnotherMachine) {
  co_await create_and_start(world, kMirror, 40);
  co_await stop_and_remember(world);
  Medium& backup = copy_disk(world, world.media[0]);
  const LastUse here = std::exchange(world.last_use, {});
  world.expect(co_await world.start(), "start elsewhere");
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  world.last_use = here;
  backup.plugged = true;
  const World::Snapshot back = world.snapshot();
  world.expect(co_await world.start(), "start under the old names");
  co_await world.verify();
  world.expect(co_await world.stop(), "stop");

  world.restore(back);
  for (const size_t i : {0, 1}) world.media[i].path += "-renamed";
  const Status refused = co_await world.start();
  EXPECT_TRUE(mentions(refused, "nothing shows which"));
  EXPECT_EQ(backup.traffic.writes, 0U);
}

SIM_TEST(Clones, AreRefusedWhereNothingTellsThemApart) {
  co_await create_and_start(world, kRaid5, 60);
  co_await stop_and_remember(world);
  copy_disk(world, world.media[2]).plugged = true;
  world.media[2].path = "disk2-renamed";
  const Status refused = co_await world.start();
  EXPECT_TRUE(mentions(refused, "nothing shows which"));
}

SIM_TEST(Clones, OfADyingDiskTakeItsPlace) {
  co_await create_and_start(world, kRaid5, 60);
  give_serials(world);
  co_await restart(world);
  co_await fill(world, world.everything());
  co_await stop_and_remember(world);
  copy_disk(world, world.media[2]);
  plug_only(world, {0, 1, 3, 4});
  world.expect(co_await world.start(), "start");
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  EXPECT_EQ(world.engine->report().members[2].disk.serial, "serial of disk4");
  co_await world.verify();
}

SIM_TEST(Clones, AreNotSuspectedInTwoPathsToOneDisk) {
  co_await create_and_start(world, kRaid5, 60);
  give_serials(world);
  co_await restart(world);
  co_await stop_and_remember(world);
  Medium& second = copy_disk(world, world.media[2]);
  second.serial = world.media[2].serial;
  second.plugged = true;
  world.media[2].path = "disk2-renamed";
  world.expect(co_await world.start(), "start");
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  EXPECT_EQ(std::ranges::count(world.events, "disk-ignored", &Event::kind), 0);
}

SIM_TEST(Clones, CannotBeToldFromAMemberThatWasAwayForTooManyStarts) {
  co_await create_and_start(world, kRaid5, 60);
  co_await fill(world, world.everything());
  unplug(world, 1);
  for (int starts = 0; starts < 70; ++starts) co_await restart(world);
  co_await fill(world, block(3));
  world.media[1].plugged = true;
  co_await sleep_for(5s);
  EXPECT_TRUE(warns(world, "so many starts"));
  world.expect(co_await world.engine->online(world.open_disk(world.media[1]), false), "online");
  co_await world.wait_for_jobs();
  world.expect(co_await world.engine->fail(Slot(0)), "fail");
  co_await world.verify();
}

SIM_TEST(Place, ASecondPathToAnOpenMemberIsNeverOverwritten) {
  co_await create_and_start(world, kRaid5, 60);
  reset_traffic(world);
  const Status replaced = co_await world.engine->replace(Slot(1), world.open_disk(world.media[0]));
  EXPECT_TRUE(mentions(replaced, "another path"));
  MigrationRequest request{.geometry = *kRaid6.geometry()};
  for (u32 slot = 0; slot < 4; ++slot) request.members.push_back({.slot = Slot(slot), .disk = {}});
  request.members.push_back({.slot = {}, .disk = world.open_disk(world.media[2])});
  const Result<MigrationForecast> migrated = co_await world.engine->migrate(request);
  EXPECT_TRUE(!migrated && mentions(migrated.error(), "another path"));
  EXPECT_EQ(total_traffic(world).writes, 0U);
}

SIM_TEST(Place, ADiskIsNotTakenForItsLastPartition) {
  co_await create_and_start(world, kRaid5, 60);
  world.expect(co_await world.stop(), "stop");
  constexpr u64 kStart = 256;
  Medium& whole = world.add_medium(world.media[0].size + kStart * kBlockSize);
  BlockData data;
  for (const u64 at : world.media[0].image.written_blocks()) {
    world.media[0].image.read(at, data.data());
    whole.image.write(kStart + at, data.data(), 0);
  }
  world.media[0].plugged = false;
  world.expect(co_await world.start(), "start");
  co_await sleep_for(5s);
  const Status taken = co_await world.engine->online(world.open_disk(whole), true);
  EXPECT_TRUE(mentions(taken, "last partition"));
  EXPECT_EQ(whole.traffic.writes, 0U);
}

SIM_TEST(Place, AMemberWithoutItsFrontLabelsHeals) {
  co_await create_and_start(world, kRaid5, 60);
  world.expect(co_await world.stop(), "stop");
  for (const u64 at : {u64{0}, kMaxLabelSize / kBlockSize})
    world.media[0].image.rot(at, world.random);
  world.expect(co_await world.start(), "start");
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  const Result<Examination> label = co_await examine(world.open_disk(world.media[0]));
  EXPECT_EQ(label->good_copies, 4U);
}

void shrink(Medium& medium, u64 blocks) {
  medium.size -= blocks * kBlockSize;
  medium.shrunk = true;
}

SIM_TEST(Shrunk, WithinItsSlackAMemberIsUsedAndNoMigrationOverrunsIt) {
  co_await create_and_start(world, kRaid5, 600, 300);
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  shrink(world.media[0], 1);
  shrink(world.media[1], 64);
  world.expect(co_await world.start(), "start");
  EXPECT_EQ(world.engine->report().health, Health::kHealthy);
  MigrationRequest request{.geometry = *kRaid5.geometry()};
  for (u32 slot = 0; slot < 4; ++slot) request.members.push_back({.slot = Slot(slot), .disk = {}});
  const Result<MigrationForecast> grown = co_await world.engine->migrate(request);
  EXPECT_TRUE(grown && grown->size_after > grown->size_before);
  co_await world.wait_for_jobs();
  co_await fill(world, world.everything());
  co_await restart(world);
  world.expect(co_await world.engine->fail(Slot(3)), "fail");
  co_await world.verify();
}

SIM_TEST(Shrunk, BeyondItsSlackAMemberIsOnlyRead) {
  co_await create_and_start(world, kRaid5, 600);
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  shrink(world.media[0], 200);                            // It has all of its data still.
  shrink(world.media[1], kLabelZone / kBlockSize + 150);  // This one has not.
  reset_traffic(world);
  const Status refused = co_await world.start();
  EXPECT_TRUE(mentions(refused, "can be used only with --read-only"));
  world.expect(co_await world.start(true), "a read-only start");
  co_await world.verify();
  EXPECT_GT(world.engine->report().members[1].errors.read, 0U);
  EXPECT_EQ(total_traffic(world).writes, 0U);
}

Task<Result<Report>> rename_to(World& world, std::string from, std::string to) {
  const std::vector<std::string> none;
  const std::vector<DiskPtr> disks = co_await world.find_members(none, none);
  const ArrayChoice choice{from};
  co_return co_await rename_array(choice, to, disks);
}

SIM_TEST(Rename, SurvivesAPowerCutAtEveryCommand) {
  co_await create_and_start(world, kRaid5, 60);
  co_await fill(world, world.everything());
  world.expect(co_await world.stop(), "stop");
  const Result<Report> away = co_await rename_to(world, "sim", "other");
  EXPECT_EQ(away->name, "other");
  const Status gone = co_await world.start();
  EXPECT_TRUE(mentions(gone, "another array, 'other'"));
  const World::Snapshot before = world.snapshot();
  for (u64 commands = 0;; ++commands) {
    world.restore(before);
    world.crash_after(commands, Crash::kPowerCut);
    (void)co_await rename_to(world, "other", "sim");
    const bool cut = world.crashed();
    world.cancel_crash();
    if (const Status started = co_await world.start(); !started) {
      const Result<Report> again = co_await rename_to(world, "other", "sim");
      EXPECT_TRUE(cut && again.ok());
      world.expect(co_await world.start(), "start");
    }
    EXPECT_EQ(world.engine->report().health, Health::kHealthy);
    co_await world.verify();
    world.expect(co_await world.stop(), "stop");
    if (!cut) break;
  }
}

}  // namespace
}  // namespace weft::sim
