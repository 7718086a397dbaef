#include "lib/io/device_state.h"

#include <scsi/sg.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <string_view>
#include <vector>

#include "lib/io/sysfs.h"

namespace weft {
namespace {

using Folder = std::filesystem::path;

constexpr std::array<std::string_view, 7> kOfflineStates{
    "offline", "transport-offline", "cancel", "deleted", "deleting", "deleting (no IO)", "dead"};
constexpr std::array<std::string_view, 3> kRecoveringStates{"blocked", "resetting", "connecting"};

// Host statuses of SG_IO: no connection, timed out, bad target, and the transport's two failures.
constexpr std::array<int, 5> kUnreachable{0x01, 0x03, 0x04, 0x0e, 0x0f};

std::vector<Folder> disks_at_bottom(const Folder& folder) {
  const Folder whole = is_partition(folder) ? folder / ".." : folder;
  std::vector<Folder> disks;
  for (const Folder& below : devices_under(whole)) {
    std::error_code error;
    const Folder resolved = std::filesystem::canonical(below, error);
    std::ranges::move(disks_at_bottom(error ? below : resolved), std::back_inserter(disks));
  }
  if (disks.empty()) disks.push_back(whole);
  return disks;
}

}  // namespace

// A multipath device or a mirror works while one of its disks does.
std::optional<std::string> offline_state(const Folder& folder, bool recovering) {
  std::string state;
  for (const Folder& disk : disks_at_bottom(folder)) {
    state = sysfs_text(disk / "device/state");
    const bool held = recovering && std::ranges::count(kRecoveringStates, state) > 0;
    if (!held && std::ranges::count(kOfflineStates, state) == 0) return std::nullopt;
  }
  return state;
}

std::string mapping_of(const Folder& folder) {
  std::string mapping = sysfs_text(folder / "dm/suspended");
  for (const Folder& below : devices_under(folder)) mapping += " " + below.filename().string();
  return mapping;
}

bool may_sleep(const Folder& folder) {
  if (access(folder.c_str(), F_OK) != 0) return true;
  return std::ranges::any_of(disks_at_bottom(folder), [](const Folder& disk) {
    struct stat status{};
    if (stat(sysfs_text(disk / "loop/backing_file").c_str(), &status) == 0) {
      const Folder under = sysfs_folder(S_ISBLK(status.st_mode) ? status.st_rdev : status.st_dev);
      return access(under.c_str(), F_OK) == 0 && may_sleep(under);
    }
    return sysfs_number(disk / "queue/rotational") != 0 &&
           access((disk / "device/scsi_disk").c_str(), F_OK) == 0;
  });
}

// A loop device only repeats what the disk under its file's file system says.
bool rotates(const Folder& folder) {
  return std::ranges::any_of(disks_at_bottom(folder), [](const Folder& disk) {
    return sysfs_number(disk / "queue/rotational") != 0 &&
           access((disk / "loop").c_str(), F_OK) != 0;
  });
}

bool is_powered_down(const Folder& folder) {
  return std::ranges::any_of(disks_at_bottom(folder), [](const Folder& disk) {
    return sysfs_text(disk / "device/power/runtime_status") == "suspended";
  });
}

// "Not ready" is an answer too: a disk that has been stopped gives it.
bool test_unit_ready(int fd, Duration timeout) {
  std::array<u8, 6> command{};
  std::array<u8, 32> sense{};
  sg_io_hdr_t request{};
  request.interface_id = 'S';
  request.dxfer_direction = SG_DXFER_NONE;
  request.cmdp = command.data();
  request.cmd_len = command.size();
  request.sbp = sense.data();
  request.mx_sb_len = sense.size();
  request.timeout = static_cast<unsigned>(std::min<Duration>(timeout, std::chrono::hours(1)) /
                                          std::chrono::milliseconds(1));
  if (ioctl(fd, SG_IO, &request) != 0) return errno != ENODEV && errno != ENXIO;
  return std::ranges::count(kUnreachable, request.host_status) == 0;
}

}  // namespace weft
