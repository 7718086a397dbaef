// Recovery reads a journal only as far as it is used, and must miss nothing by that.
#include <cstring>

#include "lib/store/areas.h"
#include "tests/sim/checks.h"

namespace weft::sim {
namespace {

constexpr u64 kBatches = 600;  // Of one block each, which fill some MiB of every journal.

u64 journal_start(const World& world, const Medium& medium) {
  return world.areas_of(medium).journal(0).value / kBlockSize;
}

Task<> start_with_long_journals(World& world) {
  co_await world.create_real(*kRaid5.geometry(), 4 * kGiB);
  world.expect(co_await world.start(), "start");
}

Task<> write_batches(World& world, u64 count) {
  for (u64 i = 0; i < count; ++i) (void)co_await world.write(block(i), true);
}

Task<> cut_power(World& world) {
  world.crash(Crash::kPowerCut);
  (void)co_await world.stop();
  reset_traffic(world);
}

void overwrite(Medium& medium, u64 block, const BlockData& contents) {
  medium.image.write(block, contents.data(), 0);
  medium.image.flush({0});
}

// The blocks of its journal that begin as the format says that an end mark does.
std::map<u64, BlockData> end_marks(const World& world, const Medium& medium) {
  std::map<u64, BlockData> marks;
  for (const u64 block : medium.image.written_blocks()) {
    BlockData contents{};
    medium.image.read(block, contents.data());
    if (block >= journal_start(world, medium) && std::memcmp(contents.data(), "WEFTJEND", 8) == 0)
      marks[block] = contents;
  }
  return marks;
}

SIM_TEST(JournalEnd, RecoveryReadsWhatTheJournalHolds) {
  co_await start_with_long_journals(world);
  co_await write_batches(world, kBatches);
  co_await cut_power(world);
  world.expect(co_await world.start(), "start");
  EXPECT_LT(total_traffic(world).bytes_read, 24 * kMiB);  // Of 1 GiB.
  co_await world.verify(true);

  co_await write_batches(world, 1);
  co_await cut_power(world);
  world.expect(co_await world.start(), "start");
  // A member that the batch left out may have lost its new mark, and then has the one before.
  EXPECT_LT(total_traffic(world).bytes_read, 12 * kMiB);
  co_await world.verify(true);
}

SIM_TEST(JournalEnd, AJournalWithoutMarksIsReadWhole) {
  co_await start_with_long_journals(world);
  co_await write_batches(world, kBatches);
  co_await cut_power(world);
  for (Medium& medium : world.media) {
    const std::map<u64, BlockData> marks = end_marks(world, medium);
    EXPECT_FALSE(marks.empty());
    for (const auto& [block, contents] : marks) overwrite(medium, block, {});
  }
  world.expect(co_await world.start(), "start");
  EXPECT_GE(total_traffic(world).bytes_read, 4 * world.journal_blocks * kBlockSize);
  co_await world.verify(true);
}

// Each member has lost one write, the one over its first mark. No batch is without its manifest.
SIM_TEST(JournalEnd, AnOldMarkThatALostWriteLeftHidesNothing) {
  co_await start_with_long_journals(world);
  std::vector<std::map<u64, BlockData>> old;
  for (const Medium& medium : world.media) {
    co_await write_batches(world, kBatches / 6);
    old.push_back(end_marks(world, medium));
    EXPECT_EQ(old.back().size(), 1U);
  }
  co_await write_batches(world, kBatches);
  co_await cut_power(world);
  for (size_t i = 0; i < old.size(); ++i) {
    for (const auto& [block, contents] : old[i]) overwrite(world.media[i], block, contents);
  }
  world.expect(co_await world.start(), "start");
  if (world.engine) co_await world.verify(true);
}

SIM_TEST(JournalEnd, AHoleOfAnyLengthIsNoticed) {
  co_await start_with_long_journals(world);
  co_await write_batches(world, kBatches);
  co_await cut_power(world);
  for (Medium& medium : world.media) {
    for (u64 i = 0; i < kBatches; ++i) overwrite(medium, journal_start(world, medium) + i, {});
  }
  EXPECT_TRUE(mentions(co_await world.start(), "every copy of part of the journal is damaged"));
}

}  // namespace
}  // namespace weft::sim
