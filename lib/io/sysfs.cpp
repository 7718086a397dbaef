#include "lib/io/sysfs.h"

#include <fmt/format.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>

namespace weft {

std::string sysfs_folder(dev_t device) {
  return fmt::format("/sys/dev/block/{}:{}", major(device), minor(device));
}

std::string sysfs_text(const std::filesystem::path& file) {
  std::string line;
  std::ifstream stream(file);
  std::getline(stream, line);
  return line;
}

u64 sysfs_number(const std::filesystem::path& file) {
  return std::strtoull(sysfs_text(file).c_str(), nullptr, 10);
}

bool is_partition(const std::filesystem::path& folder) {
  return !sysfs_text(folder / "partition").empty();
}

// A map that was made by hand has no UUID, but multipath is the only target that queues requests.
bool is_multipath_map(const std::filesystem::path& folder) {
  return sysfs_text(folder / "dm/uuid").starts_with("mpath-") ||
         (access((folder / "dm").c_str(), F_OK) == 0 && access((folder / "mq").c_str(), F_OK) == 0);
}

std::vector<std::filesystem::path> devices_under(const std::filesystem::path& folder) {
  std::vector<std::filesystem::path> found;
  std::error_code error;
  for (std::filesystem::directory_iterator entry(folder / "slaves", error), end;
       !error && entry != end; entry.increment(error)) {
    found.push_back(entry->path());
  }
  std::ranges::sort(found);
  return found;
}

DeviceStamp stamp_of(const std::string& path) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) return {};
  if (!S_ISBLK(status.st_mode)) {
    return {.inode = status.st_ino, .size = static_cast<u64>(status.st_size)};
  }
  const std::filesystem::path folder = sysfs_folder(status.st_rdev);
  return {.device = status.st_rdev,
          .inode = status.st_ino,
          .diskseq = sysfs_number(folder / (is_partition(folder) ? "../diskseq" : "diskseq")),
          .size = sysfs_number(folder / "size") * kSectorSize};
}

}  // namespace weft
