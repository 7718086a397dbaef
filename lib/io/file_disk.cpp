#include "lib/io/file_disk.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <climits>
#include <filesystem>

#include "lib/base/log.h"
#include "lib/io/backing_range.h"
#include "lib/io/identify.h"
#include "lib/io/iovec_cursor.h"
#include "lib/io/member_lock.h"
#include "lib/io/real_disk.h"
#include "lib/io/sysfs.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

constexpr Duration kLockRetry = std::chrono::milliseconds(20);
constexpr Duration kUdevPatience = std::chrono::seconds(3);
constexpr u64 kCallCost = 12 * kKiB;  // A system call takes as long as copying this.

struct OpenFile {
  // 0 if it cannot be told.
  [[nodiscard]] u64 present_size() const {
    if (!block_device) {
      struct stat status{};
      return fstat(fd.get(), &status) == 0 ? static_cast<u64>(status.st_size) : 0;
    }
    u64 bytes = 0;
    return ioctl(fd.get(), BLKGETSIZE64, &bytes) == 0 ? bytes : 0;
  }

  Fd fd;
  std::string path;
  std::string sysfs;  // A block device's folder there, if it has one.
  DiskIdentity identity;
  u64 size = 0;
  u64 direct_alignment = 0;  // What a file's direct I/O needs, if its file system tells.
  bool block_device = false;
  bool in_memory = false;  // On tmpfs, where io_uring would pass every call to a kernel thread.
};

// Some file systems refuse the flag, and others take it and then refuse 4 KiB transfers.
void try_direct_io(int fd) {
  if (fcntl(fd, F_SETFL, O_DIRECT) != 0) return;
  alignas(kBlockSize) std::array<u8, kBlockSize> block{};
  if (pread(fd, block.data(), block.size(), kBlockSize) < 0 && errno == EINVAL) {
    fcntl(fd, F_SETFL, 0);
  }
}

Status inspect_device(OpenFile& file, dev_t device, const DiskOptions& options) {
  int sector = 0;
  if (ioctl(file.fd.get(), BLKSSZGET, &sector) == 0 && static_cast<u64>(sector) > kBlockSize) {
    return fail(Errc::kUnsupported, "{} has sectors of {} bytes; format it with 512 or 4096",
                file.path, sector);
  }
  int read_only = 0;
  if (!options.read_only && ioctl(file.fd.get(), BLKROGET, &read_only) == 0 && read_only != 0) {
    return fail(Errc::kPermission, "{} is read-only; make it writable (blockdev --setrw)",
                file.path);
  }
  if (std::string folder = sysfs_folder(device); access(folder.c_str(), F_OK) == 0) {
    file.sysfs = std::move(folder);
  }
  if (file.sysfs.empty()) return {};
  // A host-aware disk takes writes anywhere, if slowly.
  if (!options.read_only && sysfs_text(file.sysfs + "/queue/zoned") == "host-managed") {
    return fail(Errc::kUnsupported,
                "{} is a host-managed zoned disk, which cannot be written in place; use a "
                "conventional disk, or put dm-zoned over this one",
                file.path);
  }
  if (options.exclusive) await_udev(file.sysfs, kUdevPatience);
  file.identity = identify_device(file.sysfs);
  return {};
}

Status inspect_file(OpenFile& file, const DiskOptions& options) {
  if (options.exclusive && held_through_loop_device(file.path)) return member_in_use(file.path);
  struct statx status{};
  if (statx(file.fd.get(), "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
      (status.stx_mask & STATX_DIOALIGN) != 0) {
    file.direct_alignment = std::max(status.stx_dio_offset_align, status.stx_dio_mem_align);
  }
  struct statfs system{};
  file.in_memory = fstatfs(file.fd.get(), &system) == 0 &&
                   (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC);
  return {};
}

// It may block.
Result<OpenFile> open_file(const std::string& path, const DiskOptions& options) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) return errno_error(errno, "cannot open " + path);
  OpenFile file;
  file.block_device = S_ISBLK(status.st_mode);
  if (!file.block_device && !S_ISREG(status.st_mode)) {
    return fail(Errc::kInvalid, "{} is not a file, a block device or an NBD URI", path);
  }
  std::error_code error;
  file.path = std::filesystem::absolute(path, error);
  if (error) return errno_error(error.value(), "cannot open " + path);
  // "." is harmless to drop, but ".." may follow a link.
  if (file.path.find("/../") == std::string::npos) {
    file.path = std::filesystem::path(file.path).lexically_normal();
  }
  const int claim = options.exclusive && file.block_device ? O_EXCL : 0;
  file.fd = Fd(open(path.c_str(), (options.read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC | claim));
  if (!file.fd)
    return errno == EBUSY ? member_in_use(path) : errno_error(errno, "cannot open " + path);
  if (options.exclusive) {
    WEFT_TRY(lock_member(file.fd.get(), file.path, file.block_device, options.read_only));
  }
  WEFT_TRY(file.block_device ? inspect_device(file, status.st_rdev, options)
                             : inspect_file(file, options));
  if (!file.in_memory && file.direct_alignment <= kBlockSize) try_direct_io(file.fd.get());
  file.size = file.present_size();
  return file;
}

class FileDisk final : public RealDisk {
 public:
  FileDisk(OpenFile file, bool shared)
      : RealDisk(file.path, file.size), file_(std::move(file)), shared_(shared) {}

  [[nodiscard]] DiskIdentity identity() const override { return file_.identity; }
  [[nodiscard]] bool shared() const override { return shared_; }
  [[nodiscard]] bool in_memory() const override { return file_.in_memory; }
  Task<> try_together(std::span<Command> commands, std::function<void(size_t)> then) override;

 private:
  // One system call's worth.
  struct Syscall {
    void run();
    void prepare(io_uring_sqe* sqe) const;

    int fd = -1;
    bool write = false;
    u64 offset = 0;
    std::span<const iovec> parts{};
    ssize_t result = 0;
  };

  Task<Status> transfer(bool write, MemberOffset offset, std::span<const iovec> parts) override;
  Task<Status> sync() override;
  void look();

  OpenFile file_;
  bool shared_;
  Semaphore writer_;  // A second thread would only spin on the file's lock.
};

void FileDisk::Syscall::run() {
  const int count = static_cast<int>(parts.size());
  const auto at = static_cast<off_t>(offset);
  if (count == 1) {
    result = write ? pwrite(fd, parts[0].iov_base, parts[0].iov_len, at)
                   : pread(fd, parts[0].iov_base, parts[0].iov_len, at);
  } else {
    result = write ? pwritev(fd, parts.data(), count, at) : preadv(fd, parts.data(), count, at);
  }
  if (result < 0) result = -errno;
}

void FileDisk::Syscall::prepare(io_uring_sqe* sqe) const {
  if (parts.size() == 1 && Ring::current().is_registered(parts[0])) {
    io_uring_prep_rw(write ? IORING_OP_WRITE_FIXED : IORING_OP_READ_FIXED, sqe, fd,
                     parts[0].iov_base, static_cast<unsigned>(parts[0].iov_len), offset);
  } else if (parts.size() == 1) {
    io_uring_prep_rw(write ? IORING_OP_WRITE : IORING_OP_READ, sqe, fd, parts[0].iov_base,
                     static_cast<unsigned>(std::min<u64>(parts[0].iov_len, kGiB)), offset);
  } else {
    io_uring_prep_rw(write ? IORING_OP_WRITEV : IORING_OP_READV, sqe, fd, parts.data(),
                     static_cast<unsigned>(parts.size()), offset);
  }
}

Task<Status> FileDisk::transfer(bool write, MemberOffset offset, std::span<const iovec> parts) {
  IovecCursor rest(parts);
  WEFT_CO_TRY(check_range(offset, rest.bytes()));
  // Only a write of the last block could hide from the next flush that the file was cut short.
  if (write && offset.value + rest.bytes() == size()) look();
  Syscall step{.fd = file_.fd.get(), .write = write, .offset = offset.value};
  while (rest.bytes() != 0 && presence().ok()) {
    step.parts = rest.front(IOV_MAX);
    if (file_.in_memory) {
      std::function<void()> work = [&step] { step.run(); };
      co_await Ring::current().offload(rest.bytes(), std::move(work));
    } else {
      Ring::current().submit_backlog();
      RingRequest request;
      step.prepare(request.sqe());
      step.result = co_await request;
    }
    if (step.result == -EINTR) continue;
    if (step.result == -EAGAIN) {
      co_await sleep_for(std::chrono::milliseconds(1));
      continue;
    }
    if (write) count_write();
    if (step.result <= 0) {
      look();
      co_return failure(step.result == 0 ? EIO : static_cast<int>(-step.result),
                        fmt::format("{} at {}", write ? "write" : "read", step.offset));
    }
    step.offset += static_cast<u64>(step.result);
    rest.advance(static_cast<u64>(step.result));
  }
  co_return presence();
}

Task<> FileDisk::try_together(std::span<Command> commands, std::function<void(size_t)> then) {
  Permit turn;
  if (std::ranges::any_of(commands, &Command::write)) turn = co_await writer_.acquire();
  if (!presence().ok()) co_return;
  u64 cost = 0;
  for (const Command& command : commands) cost += kCallCost + IovecCursor(command.parts).bytes();
  const auto work = [&] {
    for (size_t i = 0; i < commands.size(); ++i) {
      Command& command = commands[i];
      const u64 length = IovecCursor(command.parts).bytes();
      // The last block is left to transfer(), which looks at the file's size first.
      if (command.offset.value >= size() || length >= size() - command.offset.value) continue;
      Syscall step{file_.fd.get(), command.write, command.offset.value, command.parts};
      step.run();
      command.done = std::cmp_equal(step.result, length);
      if (command.done) then(i);
    }
  };
  co_await Ring::current().offload(cost, std::ref(work));
  for (Command& command : commands) {
    if (command.write) count_write();
    command.done = command.done && presence().ok();
  }
}

Task<Status> FileDisk::sync() {
  int result = 0;
  if (!file_.in_memory) {
    RingRequest request;
    io_uring_prep_fsync(request.sqe(), file_.fd.get(), IORING_FSYNC_DATASYNC);
    result = co_await request;
  }
  if (result < 0 || !file_.block_device) look();
  if (result < 0) co_return failure(-result, "flush");
  co_return presence();
}

void FileDisk::look() {
  const u64 present = file_.present_size();
  const bool removed = !file_.sysfs.empty() && access(file_.sysfs.c_str(), F_OK) != 0;
  if (removed || (file_.block_device && present == 0)) {
    lose("has gone away");
  } else if (present < size()) {
    lose(fmt::format("was cut from {} to {} bytes", size(), present));
  }
}

}  // namespace

Task<Result<DiskPtr>> open_file_disk(std::string path, DiskOptions options) {
  const Instant deadline = now() + options.lock_wait;
  Result<OpenFile> file = Error{};
  const std::function<void()> attempt = [&] { file = open_file(path, options); };
  while (true) {
    co_await Ring::current().run_blocking(attempt);
    if (file) break;
    if (file.error().code != Errc::kBusy || now() >= deadline) co_return file.error();
    co_await sleep_for(kLockRetry);
  }
  if (file->direct_alignment > kBlockSize && !options.read_only) {
    log(Level::kWarning,
        "{} goes through the page cache, because direct I/O there needs blocks of {} bytes; for "
        "full speed, use a file system with blocks of 4096",
        file->path, file->direct_alignment);
  }
  const bool shared = options.shared && file->block_device;
  co_return DiskPtr(std::make_shared<FileDisk>(std::move(*file), shared));
}

}  // namespace weft
