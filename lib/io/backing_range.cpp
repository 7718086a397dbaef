#include "lib/io/backing_range.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <filesystem>

#include "lib/io/identify.h"
#include "lib/io/sysfs.h"
#include "lib/io/uri.h"
#include "lib/runtime/fd.h"

namespace weft {
namespace {

namespace fs = std::filesystem;

std::string inode_name(const struct stat& status) {
  return fmt::format("inode {} {}", status.st_dev, status.st_ino);
}

// All paths to a disk, and the multipath map over them, have a name in common.
void add_disk_names(std::vector<std::string>& names, const fs::path& folder) {
  names.push_back("device " + sysfs_text(folder / "dev"));
  if (const std::string wwid = wwid_of(folder); !wwid.empty()) names.push_back("wwid " + wwid);
  if (!is_multipath_map(folder)) return;
  for (const fs::path& path : devices_under(folder)) add_disk_names(names, path);
}

// Follows a device down through partitions and loop devices. Sysfs counts in sectors.
BackingRange device_range(dev_t device) {
  fs::path folder = sysfs_folder(device);
  const u64 size = sysfs_number(folder / "size") * kSectorSize;
  if (size == 0) return {.bases = {fmt::format("device {}:{}", major(device), minor(device))}};
  BackingRange found{.end = size};
  const auto shift = [&](u64 bytes) {
    found.begin += bytes;
    found.end += bytes;
  };
  while (true) {
    if (is_partition(folder)) {
      shift(sysfs_number(folder / "start") * kSectorSize);
      folder /= "..";
    }
    struct stat backing{};
    if (stat(sysfs_text(folder / "loop/backing_file").c_str(), &backing) != 0) {
      add_disk_names(found.bases, folder);
      return found;
    }
    shift(sysfs_number(folder / "loop/offset"));
    if (!S_ISBLK(backing.st_mode)) {
      found.bases = {inode_name(backing)};
      return found;
    }
    folder = sysfs_folder(backing.st_rdev);
  }
}

Result<BackingRange> export_range(const std::string& member) {
  const Result<NbdUri> uri = parse_uri(member);
  WEFT_TRY(uri);
  BackingRange found;
  if (struct stat status{}; stat(uri->socket.c_str(), &status) == 0) {
    found.bases.push_back(inode_name(status) + "/" + uri->export_name);
  }
  const Result<std::vector<SocketAddress>> addresses = resolve(*uri);
  if (!addresses) return fail(addresses.error().code, "{}: {}", member, addresses.error().message);
  for (const SocketAddress& address : *addresses) {
    found.bases.push_back(address.text() + "/" + uri->export_name);
  }
  return found;
}

}  // namespace

bool BackingRange::overlaps(const BackingRange& other) const {
  return begin < other.end && other.begin < end &&
         std::ranges::find_first_of(bases, other.bases) != bases.end();
}

Result<BackingRange> backing_range_of(const std::string& member) {
  if (is_uri(member)) return export_range(member);
  struct stat status{};
  if (stat(member.c_str(), &status) == 0) {
    if (S_ISBLK(status.st_mode)) return device_range(status.st_rdev);
    return BackingRange{.bases = {inode_name(status)}};
  }
  if (errno != ENOENT) return errno_error(errno, "cannot open " + member);
  std::error_code error;
  const fs::path path = fs::weakly_canonical(fs::absolute(member, error), error);
  if (error) return errno_error(error.value(), "cannot open " + member);
  return BackingRange{.bases = {"path " + path.string()}};
}

Status check_distinct(const std::vector<std::string>& members) {
  std::vector<BackingRange> seen;
  for (const std::string& member : members) {
    const Result<BackingRange> range = backing_range_of(member);
    WEFT_TRY(range);
    for (size_t i = 0; i < seen.size(); ++i) {
      if (!seen[i].overlaps(*range)) continue;
      if (members[i] == member) {
        return fail(Errc::kInvalid, "{} is named twice; name each member once", member);
      }
      return fail(Errc::kInvalid, "{} and {} are the same storage, named twice; name only one",
                  members[i], member);
    }
    seen.push_back(*range);
  }
  return {};
}

bool held_through_loop_device(const std::string& path) {
  std::error_code error;
  for (fs::directory_iterator entry("/sys/block", error), end; !error && entry != end;
       entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (!name.starts_with("loop")) continue;
    std::error_code ignored;
    if (!fs::equivalent(sysfs_text(entry->path() / "loop/backing_file"), path, ignored)) continue;
    const std::string node = "/dev/" + name;
    const Fd claim(open(node.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
    if (!claim && errno == EBUSY) return true;
  }
  return false;
}

}  // namespace weft
