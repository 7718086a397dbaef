#include <fcntl.h>
#include <linux/blkpg.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <filesystem>

#include "lib/io/backing_range.h"
#include "lib/io/iovec_cursor.h"
#include "lib/io/open_disk.h"
#include "lib/runtime/sync.h"
#include "tests/io/support.h"

namespace weft {
namespace {

using namespace std::chrono_literals;
namespace fs = std::filesystem;

constexpr u64 kSize = 16 * kMiB;
constexpr MemberOffset kStart{0};

// It detaches itself with its last close. Without the privilege for one, `path` is empty.
struct LoopDevice {
  explicit LoopDevice(const std::string& file, u32 sector = 512, u64 offset = 0, u64 size = 0) {
    const Fd control(open("/dev/loop-control", O_RDWR | O_CLOEXEC));
    const Fd backing(open(file.c_str(), O_RDWR | O_CLOEXEC));
    loop_config config{};
    config.fd = static_cast<u32>(backing.get());
    config.block_size = sector;
    config.info.lo_offset = offset;
    config.info.lo_sizelimit = size;
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR | LO_FLAGS_PARTSCAN;
    for (int tries = 0; tries < 10 && path.empty(); ++tries) {
      const std::string name = fmt::format("/dev/loop{}", ioctl(control.get(), LOOP_CTL_GET_FREE));
      fd = Fd(open(name.c_str(), O_RDWR | O_CLOEXEC));
      if (ioctl(fd.get(), LOOP_CONFIGURE, &config) == 0) path = name;
    }
  }

  [[nodiscard]] std::string partition(int number, u64 start, u64 length) const {
    blkpg_partition part{};
    part.start = static_cast<long long>(start);
    part.length = static_cast<long long>(length);
    part.pno = number;
    blkpg_ioctl_arg request{};
    request.op = BLKPG_ADD_PARTITION;
    request.datalen = sizeof part;
    request.data = &part;
    EXPECT_EQ(ioctl(fd.get(), BLKPG, &request), 0);
    return fmt::format("{}p{}", path, number);
  }

  Fd fd;
  std::string path;
};

class DiskTest : public RingTest {
 protected:
  Result<DiskPtr> open(const std::string& path, DiskOptions options = {.lock_wait = 0s}) {
    return run(open_disk(path, std::move(options)));
  }

  // With more parts than one system call takes, in reverse order, some of them empty.
  void expect_round_trip(Disk& disk) {
    constexpr size_t kBlocks = 2500;
    const Buffer data = noise(kBlocks * kBlockSize, 1);
    const Buffer back(data.size());
    std::vector<iovec> out;
    std::vector<iovec> in;
    for (size_t i = kBlocks; i-- > 0;) {
      if (i % 100 == 99) out.push_back({nullptr, 0});
      out.push_back({data.block(i), kBlockSize});
      in.push_back({back.block(i), kBlockSize});
    }
    const MemberOffset at(disk.size() - data.size());
    ASSERT_TRUE(works(run(disk.writev(at, out))));
    ASSERT_TRUE(works(run(disk.flush())));
    ASSERT_TRUE(works(run(disk.readv(at, in))));
    EXPECT_TRUE(same(data.bytes(), back.bytes()));
    ASSERT_TRUE(works(run(disk.read(at, block.bytes()))));
    EXPECT_TRUE(same(block.bytes(), data.bytes().last(kBlockSize)));
    EXPECT_TRUE(fails(run(disk.write(at + kBlockSize, data.bytes())), Errc::kIo, "beyond its end"));
  }

  Buffer block = Buffer::zeroed(kBlockSize);
  Scratch memory{"/dev/shm"};
};

TEST(IovecCursor, ResumeInTheMiddleOfAPart) {
  std::array<u8, 30> bytes{};
  const std::array<iovec, 3> all{{{bytes.data(), 10}, {&bytes[10], 0}, {&bytes[10], 20}}};
  IovecCursor parts(all);
  EXPECT_EQ(parts.front(2).size(), 2U);
  parts.advance(14);
  EXPECT_EQ(parts.bytes(), 16U);
  ASSERT_EQ(parts.front(9).size(), 1U);
  EXPECT_EQ(parts.front(9)[0].iov_base, &bytes[14]);
  EXPECT_EQ(parts.front(9)[0].iov_len, 16U);
}

TEST_F(DiskTest, FilesKeepWhatIsWrittenEvenOnceDeleted) {
  for (const u32 threads : {1, 3}) {
    ring->set_threads(threads);
    for (const Scratch* folder : {&scratch, &memory}) {
      const DiskPtr disk = *open(folder->file("a", kSize + 100));
      EXPECT_EQ(disk->size(), kSize);
      fs::remove(disk->path());
      expect_round_trip(*disk);
    }
  }
}

TEST_F(DiskTest, AFileCutShortIsGoneForGood) {
  for (const Scratch* folder : {&scratch, &memory}) {
    for (int notice = 0; notice < 3; ++notice) {
      const DiskPtr disk = *open(folder->file("a", kSize));
      fs::resize_file(disk->path(), kMiB);
      const Status status = run(notice == 0   ? disk->read(kStart + 2 * kMiB, block.bytes())
                                : notice == 1 ? disk->write(kStart + kSize - 4096, block.bytes())
                                              : disk->flush());
      EXPECT_TRUE(fails(status, Errc::kGone, "was cut from")) << notice;
      fs::resize_file(disk->path(), kSize);
      EXPECT_TRUE(fails(run(disk->read(kStart, block.bytes())), Errc::kGone));
      EXPECT_TRUE(fails(run(disk->flush()), Errc::kGone));
    }
  }
}

TEST_F(DiskTest, OneExclusiveOpenAtATime) {
  const std::string path = scratch.file("a", kSize);
  DiskPtr first = *open(path);
  EXPECT_TRUE(fails(open(path), Errc::kBusy, path + " is in use"));
  const DiskPtr reader = *open(path, {.read_only = true, .exclusive = false});
  EXPECT_TRUE(works(run(reader->read(kStart, block.bytes()))));
  EXPECT_TRUE(fails(run(reader->write(kStart, block.bytes())), Errc::kIo));

  ring->call_at(now() + 50ms, [&] { first.reset(); });
  EXPECT_TRUE(works(open(path, {.lock_wait = 60s})));
}

TEST_F(DiskTest, WhatCannotBeAMemberIsNamed) {
  EXPECT_TRUE(fails(open(scratch.path("none")), Errc::kNotFound, scratch.path("none")));
  EXPECT_TRUE(fails(open(scratch.path("")), Errc::kInvalid, "not a file"));
  ASSERT_EQ(mkfifo(scratch.path("pipe").c_str(), 0600), 0);
  EXPECT_TRUE(fails(open(scratch.path("pipe")), Errc::kInvalid, "not a file"));
}

Task<Status> write_and_flush(Disk& disk, MemberOffset offset, ConstBytes bytes) {
  WEFT_CO_TRY(co_await disk.write(offset, bytes));
  co_return co_await disk.flush();
}

TEST_F(DiskTest, ManyFlushesAtOnceAllFinish) {
  const DiskPtr disk = *open(scratch.file("a", kSize));
  Group group;
  for (u64 i = 0; i < 200; ++i) {
    group.spawn(write_and_flush(*disk, kStart + i * kBlockSize, block.bytes()));
  }
  run(group.join());
  EXPECT_TRUE(works(group.status()));
}

TEST_F(DiskTest, AFullFileSystemIsNoSpaceUntilSpaceIsFreed) {
  if (unshare(CLONE_NEWNS) != 0 || mount("", "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0 ||
      mount("weft", scratch.path("").c_str(), "tmpfs", 0, "size=1m") != 0) {
    GTEST_SKIP() << "mounting a small tmpfs needs root";
  }
  const DiskPtr disk = *open(scratch.file("a", kSize));
  const Buffer data = noise(768 * kKiB, 2);
  DiskPtr filler = *open(scratch.file("b", kSize));
  EXPECT_TRUE(works(run(filler->write(kStart, data.bytes()))));
  EXPECT_TRUE(fails(run(disk->write(kStart, data.bytes())), Errc::kNoSpace));
  fs::resize_file(filler->path(), 0);
  EXPECT_TRUE(works(run(write_and_flush(*disk, kStart, data.bytes()))));
  EXPECT_EQ(umount2(scratch.path("").c_str(), MNT_DETACH), 0);
}

TEST_F(DiskTest, BlockDevicesOfEitherSectorSize) {
  for (const u32 sector : {512, 4096}) {
    const std::string file = memory.file(std::to_string(sector), kSize);
    const LoopDevice device(file, sector);
    if (device.path.empty()) GTEST_SKIP() << "loop devices need root";
    const DiskPtr disk = *open(device.path, {.shared = true});
    EXPECT_TRUE(disk->shared());
    EXPECT_EQ(disk->size(), kSize);
    expect_round_trip(*disk);
    EXPECT_TRUE(fails(open(device.path), Errc::kBusy));
    EXPECT_TRUE(fails(open(file), Errc::kBusy));

    fs::resize_file(file, 0);
    ASSERT_EQ(ioctl(device.fd.get(), LOOP_SET_CAPACITY), 0);
    EXPECT_TRUE(fails(run(disk->write(kStart, block.bytes())), Errc::kGone, "has gone away"));
  }
}

u64 allocated_bytes(const std::string& file) {
  struct stat status{};
  EXPECT_EQ(stat(file.c_str(), &status), 0);
  return static_cast<u64>(status.st_blocks) * kSectorSize;
}

TEST_F(DiskTest, ADiscardFreesItsRangeAndNoMore) {
  for (const bool through_device : {false, true}) {
    const std::string file = scratch.file(through_device ? "backing" : "plain", kSize);
    std::optional<LoopDevice> device;
    if (through_device && device.emplace(file).path.empty())
      GTEST_SKIP() << "loop devices need root";
    const DiskPtr disk = *open(device ? device->partition(1, kMiB, 8 * kMiB) : file);
    const Buffer data = noise(4 * kMiB, 1);
    ASSERT_TRUE(works(run(disk->write(kStart, data.bytes()))));
    ASSERT_TRUE(works(run(disk->flush())));
    const u64 before = allocated_bytes(file);
    ASSERT_TRUE(disk->can_discard());
    ASSERT_TRUE(works(run(disk->discard(MemberOffset(kMiB), 2 * kMiB))));
    EXPECT_LE(allocated_bytes(file), before - 2 * kMiB + 4 * kBlockSize);
    const Buffer back(data.size());
    ASSERT_TRUE(works(run(disk->read(kStart, back.bytes()))));
    EXPECT_TRUE(same(back.bytes().first(kMiB), data.bytes().first(kMiB)));
    EXPECT_TRUE(same(back.bytes().last(kMiB), data.bytes().last(kMiB)));
    EXPECT_TRUE(fails(run(disk->discard(MemberOffset(disk->size()), kBlockSize)), Errc::kIo));
  }
}

TEST_F(DiskTest, AReadOnlyDiskTakesNoDiscards) {
  EXPECT_FALSE((*open(scratch.file("disk", kSize), {.read_only = true}))->can_discard());
}

testing::AssertionResult twice(const std::string& one, const std::string& other) {
  return fails(check_distinct({one, other}), Errc::kInvalid, "named twice");
}

TEST_F(DiskTest, AliasesOfFilesAndExportsAreSeenThrough) {
  const std::string file = scratch.file("a", kSize);
  fs::create_symlink(file, scratch.path("soft"));
  fs::create_hard_link(file, scratch.path("hard"));
  fs::create_directory_symlink(scratch.path(""), scratch.path("here"));
  EXPECT_TRUE(twice(file, file));
  EXPECT_TRUE(twice(file, scratch.path("soft")));
  EXPECT_TRUE(twice(file, scratch.path("hard")));
  EXPECT_TRUE(twice(scratch.path("new"), scratch.path("here/./new")));
  EXPECT_TRUE(twice("nbd://localhost/a", "NBD://127.0.0.1:10809/%61"));
  EXPECT_TRUE(twice("nbd+unix:///?socket=" + file, "nbd+unix://?socket=" + scratch.path("soft")));
  EXPECT_TRUE(
      works(check_distinct({file, scratch.file("b", kSize), scratch.path("new"),
                            "nbd://127.0.0.1/a", "nbd://127.0.0.1/b", "nbd://127.0.0.1:1/a"})));
}

TEST_F(DiskTest, LoopDevicesAndPartitionsAreSeenThrough) {
  const std::string file = memory.file("a", kSize);
  const LoopDevice whole(file);
  if (whole.path.empty()) GTEST_SKIP() << "loop devices need root";
  const LoopDevice upper(file, 512, 8 * kMiB);
  const LoopDevice lower(file, 512, 0, 8 * kMiB);
  const LoopDevice stacked(upper.path);
  EXPECT_TRUE(twice(file, whole.path));
  EXPECT_TRUE(twice(whole.path, upper.path));
  EXPECT_TRUE(twice(stacked.path, file));
  EXPECT_TRUE(works(check_distinct({lower.path, stacked.path})));

  const std::string first = whole.partition(1, kMiB, 4 * kMiB);
  const std::string second = whole.partition(2, 9 * kMiB, 4 * kMiB);
  if (!fs::exists(second)) GTEST_SKIP() << "nothing here makes nodes for partitions";
  EXPECT_TRUE(twice(whole.path, first));
  EXPECT_TRUE(twice(second, upper.path));
  EXPECT_TRUE(works(check_distinct({first, second})));
  EXPECT_TRUE(works(check_distinct({first, upper.path})));
}

}  // namespace
}  // namespace weft
