// The model of a drive, against what its ratings imply.
#include <gtest/gtest.h>

#include <algorithm>
#include <functional>

#include "lib/base/random.h"
#include "tools/bench/shelf/block_store.h"
#include "tools/bench/shelf/drive_model.h"

namespace weft {
namespace {

using namespace std::chrono_literals;
using enum DriveAction;

constexpr u64 kCapacity = 8'000'000'000'000;
constexpr std::array<HardDiskRatings, 3> kRatings{
    {{230e6, 8.3e-3, 7200}, {150e6, 12e-3, 5400}, {300e6, 3.5e-3, 15000}}};

struct Bench {
  DriveModel drive;
  Duration now{};
  Random random{1};

  explicit Bench(const DriveSpec& spec) : drive(spec) {}

  std::vector<DriveModel::Ticket> step() {
    now = std::max(now, drive.next_event().value());
    return drive.collect(now);
  }

  // Returns the seconds until the last of `count` commands is answered, with `depth` in flight.
  double run(u64 count, u64 depth, const std::function<DriveCommand(u64)>& command) {
    const Duration start = now;
    for (u64 sent = 0, answered = 0; answered < count; answered += step().size()) {
      for (; sent < std::min(count, answered + depth); ++sent) drive.submit(command(sent), now);
    }
    return std::chrono::duration<double>(now - start).count();
  }

  double stream(DriveAction action, u64 mebibytes, u64 depth) {
    return run(mebibytes, depth,
               [&](u64 i) { return DriveCommand{action, i * kMiB, (i + 1) * kMiB}; });
  }

  DriveCommand anywhere(DriveAction action) {
    const u64 first = round_down(random.below(kCapacity), kBlockSize);
    return {action, first, first + kBlockSize};
  }

  double scatter(DriveAction action, u64 count, u64 depth) {
    return run(count, depth, [&](u64) { return anywhere(action); });
  }

  double flush() {
    return run(1, 1, [](u64) { return DriveCommand{kFlush}; });
  }
};

TEST(Drive, StreamsAtItsRate) {
  for (const HardDiskRatings& ratings : kRatings) {
    for (const auto action : {kRead, kWrite, kWriteThrough}) {
      Bench bench(hard_disk(kCapacity, ratings));
      const double seconds = bench.stream(action, 4000, 4) + bench.flush();
      EXPECT_NEAR(4000 * kMiB / seconds, ratings.rate, 0.01 * ratings.rate);
    }
  }
}

TEST(Drive, ARandomReadTakesAMeanSeekAndHalfATurn) {
  for (const HardDiskRatings& ratings : kRatings) {
    Bench bench(hard_disk(kCapacity, ratings));
    const double expected = ratings.mean_seek + 30 / ratings.rpm;
    EXPECT_NEAR(bench.scatter(kRead, 20'000, 1) / 20'000, expected, 0.03 * expected);
  }
}

TEST(Drive, ADeepQueueShortensTheWay) {
  Bench bench(hard_disk(kCapacity));
  const double gain = bench.scatter(kRead, 4000, 1) / bench.scatter(kRead, 4000, 32);
  EXPECT_GT(gain, 2);
  EXPECT_LT(gain, 4);
}

TEST(Drive, ALoneReaderLosesATurnEachTimeUnlessItReadsAhead) {
  DriveSpec spec = hard_disk(kCapacity);
  const double transfer = kMiB / 230e6;
  EXPECT_NEAR(Bench(spec).stream(kRead, 1000, 1) / 1000, transfer, 0.01 * transfer);
  spec.read_ahead = 0;
  EXPECT_NEAR(Bench(spec).stream(kRead, 1000, 1) / 1000, transfer + 60.0 / 7200, 0.01 * transfer);
}

TEST(Drive, AFlushDrainsTheCache) {
  Bench bench(hard_disk(kCapacity));
  const double cached = bench.stream(kWrite, 46, 16);
  EXPECT_LT(cached, 0.001);
  EXPECT_EQ(bench.drive.cached_bytes(), 46 * kMiB);
  EXPECT_NEAR(cached + bench.flush(), 46 * kMiB / 230e6, 60.0 / 7200);
  EXPECT_EQ(bench.drive.cached_bytes(), 0);
  EXPECT_FALSE(bench.drive.next_event());
}

TEST(Drive, AFullCacheHoldsWritesBack) {
  Bench bench(hard_disk(kCapacity));
  EXPECT_NEAR(bench.stream(kWrite, 64 + 230, 16), 230 * kMiB / 230e6, 0.03);
}

TEST(Drive, AStreamDoesNotStarveAFarRead) {
  Bench bench(hard_disk(kCapacity));
  u64 at = 0;
  const auto go_on = [&] {
    bench.drive.submit({kRead, at, at + kMiB}, bench.now);
    at += kMiB;
  };
  for (int i = 0; i < 4; ++i) go_on();
  const DriveModel::Ticket far = bench.drive.submit({kRead, kCapacity - kMiB, kCapacity}, {});
  for (bool answered = false; !answered && bench.now < 2s;) {
    for (const DriveModel::Ticket ticket : bench.step()) {
      answered |= ticket == far;
      go_on();
    }
  }
  EXPECT_GT(bench.now, 500ms);
  EXPECT_LT(bench.now, 600ms);
}

TEST(Drive, FlashDoesNotSeek) {
  Bench bench(flash_disk(kCapacity));
  EXPECT_NEAR(1000 * kMiB / bench.stream(kRead, 1000, 4), 530e6, 5e6);
  EXPECT_NEAR(bench.scatter(kRead, 1000, 1) / 1000, 110e-6 + 4096 / 530e6, 1e-6);
}

TEST(BlockStore, ReadsWhatWasWritten) {
  BlockStore store;
  std::vector<u8> expected(100 * kBlockSize);
  Random random(1);
  const auto some_part = [&] {
    const u64 first = random.below(expected.size());
    return Bytes(expected).subspan(
        first, random.below(std::min<u64>(expected.size() - first, 4 * kBlockSize)));
  };
  for (int i = 0; i < 1000; ++i) {
    const Bytes written = some_part();
    std::ranges::fill(written, static_cast<u8>(random.next()));
    store.write(written.data() - expected.data(), written);
    const Bytes wanted = some_part();
    std::vector<u8> found(wanted.size());
    store.read(wanted.data() - expected.data(), found);
    ASSERT_TRUE(std::ranges::equal(found, wanted));
  }
}

}  // namespace
}  // namespace weft
