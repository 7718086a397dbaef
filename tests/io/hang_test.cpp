// Commands that get no answer. A pipe stands in for the disk: it holds a read until it is fed, and
// a write until it is emptied.
#include <fcntl.h>

#include <latch>

#include "lib/io/command_queue.h"
#include "lib/io/device_state.h"
#include "lib/io/file_disk.h"
#include "tests/io/support.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

class HangTest : public RingTest {
 protected:
  // Returns the pipe's other end.
  Fd open_pipe(bool writing) {
    std::array<int, 2> ends{};
    WEFT_CHECK(pipe2(ends.data(), O_CLOEXEC) == 0 && fcntl(ends[0], F_SETPIPE_SZ, kBlockSize) > 0);
    OpenFile file;
    file.fd = Fd(ends.at(writing ? 1 : 0));
    file.key = "the pipe";
    file.block_device = true;
    queue = std::make_shared<CommandQueue>(std::move(file), [] { return Duration(200ms); });
    return Fd(ends.at(writing ? 0 : 1));
  }
  int transfer(bool writing, const Buffer& buffer) {
    const iovec part{buffer.data(), buffer.size()};
    return run(queue->transfer(writing, MemberOffset(0), IovecCursor({&part, 1}), buffer.size()));
  }
  // Returns whether the queue has gone, which it does when its last command has ended.
  bool let_go(int turns) {
    if (queue) left = std::exchange(queue, nullptr);
    for (; turns > 0 && !left.expired(); --turns) run(sleep_for(10ms));
    return left.expired();
  }

  std::shared_ptr<CommandQueue> queue;
  std::weak_ptr<CommandQueue> left;
};

TEST_F(HangTest, AReadThatEndsLateLeavesItsCallersMemoryAlone) {
  const Fd feed = open_pipe(false);
  const Buffer buffer = noise(kBlockSize, 1);
  EXPECT_EQ(transfer(false, buffer), ETIMEDOUT);
  EXPECT_EQ(run(queue->sync()), ETIMEDOUT);
  EXPECT_FALSE(let_go(5));
  EXPECT_TRUE(fails(HungMark::check("the pipe", "it"), Errc::kGone, "still does not answer"));
  ASSERT_EQ(write(feed.get(), noise(kBlockSize, 2).data(), kBlockSize), kBlockSize);
  EXPECT_TRUE(let_go(1000));
  EXPECT_TRUE(same(buffer.bytes(), noise(kBlockSize, 1).bytes()));
  EXPECT_TRUE(works(HungMark::check("the pipe", "it")));
}

TEST_F(HangTest, AWriteThatLandsLateCarriesWhatItWasGiven) {
  const Fd drain = open_pipe(true);
  const Buffer buffer = noise(kBlockSize, 1);
  EXPECT_EQ(transfer(true, buffer), 0);
  EXPECT_EQ(transfer(true, buffer), ETIMEDOUT);
  std::ranges::fill(buffer.bytes(), 0);
  EXPECT_FALSE(let_go(5));
  for (int block = 0; block < 2; ++block) {
    ASSERT_EQ(read(drain.get(), buffer.data(), kBlockSize), kBlockSize);
    EXPECT_TRUE(same(buffer.bytes(), noise(kBlockSize, 1).bytes()));
    EXPECT_TRUE(let_go(1000));
  }
}

// As in a system suspend, or under a debugger.
TEST_F(HangTest, TimeInWhichThisProcessStoodStillDoesNotCount) {
  const Fd feed = open_pipe(false);
  queue = std::make_shared<CommandQueue>(
      OpenFile{.fd = Fd(dup(queue->file().fd.get())), .block_device = true},
      [] { return Duration(1s); });
  ring->call_at(now() + 1ms, [&] {
    std::this_thread::sleep_for(1500ms);
    ring->call_at(now() + 60ms, [&] { (void)!write(feed.get(), zero_block(), kBlockSize); });
  });
  EXPECT_EQ(transfer(false, Buffer(kBlockSize)), 0);
}

TEST_F(HangTest, BlockingWorkCanBeLeftBehind) {
  const auto released = std::make_shared<std::latch>(1);
  const auto ended = std::make_shared<std::latch>(1);
  const auto work = [released, ended] {
    released->wait();
    ended->count_down();
  };
  EXPECT_FALSE(run(ring->run_blocking_until([] { return true; }, work)));
  EXPECT_TRUE(run(ring->run_blocking_until([] { return false; }, [] {})));
  ring.reset();
  released->count_down();
  ended->wait();
}

TEST_F(HangTest, AnIdleFileThatIsCutShortIsGone) {
  const std::string path = scratch.file("disk", kMiB);
  const DiskPtr disk = *run(open_file_disk(path, {}));
  EXPECT_TRUE(works(disk->check_presence()));
  std::filesystem::resize_file(path, 0);
  EXPECT_TRUE(fails(disk->check_presence(), Errc::kGone, "was cut"));
}

// Folders that are laid out as sysfs has them.
class DeviceStateTest : public testing::Test {
 protected:
  std::filesystem::path set(const std::string& device, const std::string& file, const char* text) {
    const std::filesystem::path folder = scratch.path(device);
    std::filesystem::create_directories((folder / file).parent_path());
    write_file(folder / file, text);
    return folder;
  }

  Scratch scratch;
};

TEST_F(DeviceStateTest, TheDisksUnderADeviceTellWhetherItIsOffline) {
  const std::filesystem::path partition = set("sda/sda1", "partition", "1\n");
  const std::filesystem::path map = set("dm-0", "dm/suspended", "0\n");
  std::filesystem::create_directory(map / "slaves");
  std::filesystem::create_symlink(partition, map / "slaves/sda1");
  std::filesystem::create_symlink(set("sdb", "device/state", "running\n"), map / "slaves/sdb");
  set("sda", "device/state", "transport-offline\n");
  EXPECT_EQ(offline_state(partition, false), "transport-offline");
  EXPECT_EQ(offline_state(map, true), std::nullopt);
  set("sdb", "device/state", "blocked\n");
  EXPECT_EQ(offline_state(map, false), std::nullopt);
  EXPECT_EQ(offline_state(map, true), "blocked");
  EXPECT_EQ(offline_state(set("vda", "size", "8\n"), true), std::nullopt);
}

TEST_F(DeviceStateTest, ADiscardIsCutToTheWholeUnitsOfItsPartition) {
  set("sda/sda1", "partition", "1\n");
  const std::filesystem::path partition = set("sda/sda1", "discard_alignment", "4096\n");
  set("sda", "queue/discard_granularity", "65536\n");
  set("sda", "queue/discard_max_bytes", "0\n");
  EXPECT_EQ(DiscardLimits::of_device(partition).granularity, 0U);
  set("sda", "queue/discard_max_bytes", "1048576\n");
  const DiscardLimits limits = DiscardLimits::of_device(partition);
  EXPECT_EQ(limits.whole_units(0, 200 * kKiB), std::pair(4 * kKiB, 196 * kKiB));
  EXPECT_EQ(limits.whole_units(8 * kKiB, 132 * kKiB), std::pair(68 * kKiB, 132 * kKiB));
  const auto [first, end] = limits.whole_units(8 * kKiB, 128 * kKiB);
  EXPECT_EQ(first, end);
}

TEST_F(DeviceStateTest, OnlyARotatingScsiDiskOrAnUnknownOneMaySleep) {
  EXPECT_FALSE(may_sleep(set("vda", "queue/rotational", "1\n")));
  set("sda", "device/scsi_disk/0", "");
  EXPECT_FALSE(may_sleep(set("sda", "queue/rotational", "0\n")));
  EXPECT_TRUE(may_sleep(set("sda", "queue/rotational", "1\n")));
  EXPECT_TRUE(may_sleep(scratch.path("none")));
}

}  // namespace
}  // namespace weft
