#include "lib/io/member_lock.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/vfs.h>

namespace weft {
namespace {

// QEMU takes a read lock on one byte for each right that it uses, and on another for each that it
// denies to others. Then it looks for the opposite locks.
constexpr off_t kQemuWrites = 101;
constexpr off_t kQemuDeniesWrites = 201;

struct flock byte_range(short type, off_t start, off_t length) {
  struct flock range{};
  range.l_type = type;
  range.l_whence = SEEK_SET;
  range.l_start = start;
  range.l_len = length;
  return range;
}

// A file system that has no such locks has no holder of them either.
bool take_range(int fd, struct flock range) {
  return fcntl(fd, F_OFD_SETLK, &range) == 0 || (errno != EAGAIN && errno != EACCES);
}

bool take_readers_range(int fd) {
  if (!take_range(fd, byte_range(F_RDLCK, kQemuDeniesWrites, 1))) return false;
  struct flock other = byte_range(F_WRLCK, kQemuWrites, 1);
  if (fcntl(fd, F_OFD_GETLK, &other) != 0 || other.l_type == F_UNLCK) return true;
  return other.l_type == F_RDLCK && other.l_start == 0;  // Another reader's flock, on NFS.
}

// There an flock is a lock on all bytes already, and a second would conflict with it.
bool is_on_smb(int fd) {
  struct statfs system{};
  if (fstatfs(fd, &system) != 0) return false;
  const auto type = static_cast<u32>(system.f_type);
  return type == CIFS_SUPER_MAGIC || type == SMB2_SUPER_MAGIC;
}

}  // namespace

Status lock_member(int fd, const std::string& path, bool block_device, bool read_only) {
  // On a block device an flock would stall udev.
  if (!block_device && flock(fd, (read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0) {
    return errno == EWOULDBLOCK ? member_in_use(path) : errno_error(errno, "cannot lock " + path);
  }
  if (is_on_smb(fd)) return {};
  const bool taken = read_only ? take_readers_range(fd) : take_range(fd, byte_range(F_WRLCK, 0, 0));
  return taken ? Status() : member_in_use(path);
}

Error member_in_use(const std::string& path) {
  return fail(Errc::kBusy, "{} is in use; unmount it, or stop the array or program that holds it",
              path);
}

}  // namespace weft
