#include "lib/io/backing_range.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <filesystem>
#include <fstream>

#include "lib/io/uri.h"
#include "lib/runtime/fd.h"

namespace weft {
namespace {

namespace fs = std::filesystem;

// Empty if there is none.
std::string read_line(const fs::path& path) {
  std::string line;
  std::ifstream file(path);
  std::getline(file, line);
  return line;
}

u64 read_number(const fs::path& path) {
  return std::strtoull(read_line(path).c_str(), nullptr, 10);
}

std::string inode_name(const struct stat& status) {
  return fmt::format("inode {} {}", status.st_dev, status.st_ino);
}

// Follows a device down through partitions and loop devices. Sysfs counts in sectors.
BackingRange device_range(dev_t device) {
  fs::path folder = sysfs_folder(device);
  const u64 size = read_number(folder / "size") * kSectorSize;
  if (size == 0) return {.bases = {fmt::format("device {}:{}", major(device), minor(device))}};
  BackingRange found{.end = size};
  const auto shift = [&](u64 bytes) {
    found.begin += bytes;
    found.end += bytes;
  };
  while (true) {
    if (!read_line(folder / "partition").empty()) {
      shift(read_number(folder / "start") * kSectorSize);
      folder /= "..";
    }
    struct stat backing{};
    if (stat(read_line(folder / "loop/backing_file").c_str(), &backing) != 0) {
      found.bases = {"device " + read_line(folder / "dev")};
      return found;
    }
    shift(read_number(folder / "loop/offset"));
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

std::string sysfs_folder(dev_t device) {
  return fmt::format("/sys/dev/block/{}:{}", major(device), minor(device));
}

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
    if (!fs::equivalent(read_line(entry->path() / "loop/backing_file"), path, ignored)) continue;
    const std::string node = "/dev/" + name;
    const Fd claim(open(node.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
    if (!claim && errno == EBUSY) return true;
  }
  return false;
}

}  // namespace weft
