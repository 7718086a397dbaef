#include "lib/io/local_file.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <mutex>
#include <set>

#include "lib/io/backing_range.h"
#include "lib/io/device_state.h"
#include "lib/io/identify.h"
#include "lib/io/member_lock.h"
#include "lib/io/sysfs.h"

namespace weft {
namespace {

constexpr Duration kUdevPatience = std::chrono::seconds(3);

struct HungDisks {
  std::mutex mutex;
  std::multiset<std::string> names;
};

// It is never destroyed, since a thread that was given up may end while the process does.
HungDisks& hung_disks() {
  static auto* const instance = new HungDisks;
  return *instance;
}

// Some file systems refuse the flag, and others take it and then refuse 4 KiB transfers.
void try_direct_io(const OpenFile& file) {
  const int fd = file.fd.get();
  if (fcntl(fd, F_SETFL, O_DIRECT) != 0 || file.block_device) return;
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
  file.rotating = rotates(file.sysfs);
  if (!options.read_only) file.discard = DiscardLimits::of_device(file.sysfs);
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
  if (!options.read_only) file.discard.granularity = kBlockSize;
  struct statfs system{};
  file.in_memory = fstatfs(file.fd.get(), &system) == 0 &&
                   (system.f_type == TMPFS_MAGIC || system.f_type == RAMFS_MAGIC);
  return {};
}

}  // namespace

Result<OpenFile> open_file(const std::string& path, const DiskOptions& options) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) return errno_error(errno, "cannot open " + path);
  OpenFile file;
  file.block_device = S_ISBLK(status.st_mode);
  if (!file.block_device && !S_ISREG(status.st_mode)) {
    return fail(Errc::kInvalid, "{} is not a file, a block device or an NBD URI", path);
  }
  file.key = file.block_device ? fmt::format("device {}", status.st_rdev)
                               : fmt::format("file {} {}", status.st_dev, status.st_ino);
  WEFT_TRY(HungMark::check(file.key, path));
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
  if (!file.in_memory && file.direct_alignment <= kBlockSize) try_direct_io(file);
  file.size = file.present_size();
  file.may_sleep = may_sleep(sysfs_folder(file.block_device ? status.st_rdev : status.st_dev));
  return file;
}

u64 OpenFile::present_size() const {
  if (!block_device) {
    struct statx status{};
    const int result = statx(fd.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &status);
    return result == 0 ? status.stx_size : 0;
  }
  u64 bytes = 0;
  return ioctl(fd.get(), BLKGETSIZE64, &bytes) == 0 ? bytes : 0;
}

std::optional<std::string> OpenFile::why_gone(bool after_error) const {
  const u64 present = present_size();
  const bool removed = !sysfs.empty() && access(sysfs.c_str(), F_OK) != 0;
  if (removed || (block_device && present == 0)) return "has gone away";
  if (const u64 used = round_down(size, kBlockSize); present < used)
    return fmt::format("was cut from {} to {} bytes", used, present);
  if (sysfs.empty()) return std::nullopt;
  const std::optional<std::string> state = offline_state(sysfs, after_error);
  return state ? std::optional(fmt::format("is in the state '{}'", *state)) : std::nullopt;
}

HungMark::HungMark(std::string path_or_key) : name_(std::move(path_or_key)) {
  const std::lock_guard lock(hung_disks().mutex);
  hung_disks().names.insert(name_);
}

HungMark::~HungMark() {
  const std::lock_guard lock(hung_disks().mutex);
  hung_disks().names.erase(hung_disks().names.find(name_));
}

Status HungMark::check(const std::string& path_or_key, const std::string& path) {
  const std::lock_guard lock(hung_disks().mutex);
  if (!hung_disks().names.contains(path_or_key)) return {};
  return fail(Errc::kGone, "{} still does not answer; check the disk and its cable", path);
}

}  // namespace weft
