#include "lib/kernel/usage.h"

#include <fcntl.h>

#include <algorithm>
#include <csignal>

#include "lib/io/sysfs.h"
#include "lib/kernel/system.h"
#include "lib/system/files.h"
#include "lib/system/mounts.h"
#include "lib/system/process.h"
#include "lib/system/words.h"

namespace weft::kernel {
namespace {

// udev and blkid look at a device for a moment after every change.
constexpr Duration kProbeTime = std::chrono::seconds(2);
constexpr Duration kOpenPatience = std::chrono::seconds(5);

std::string class_folder(const std::string& name) { return "/sys/class/block/" + name; }

// Whether `path` is the node of something that rests on the device.
bool is_node_on(const std::string& path, DeviceId device) {
  return path.starts_with("/dev/") && rests_on(last_part(path), device.name());
}

// By the name that its user knows.
std::string path_of_block_device(const std::string& name) {
  const std::string mapped = read_text(class_folder(name) + "/dm/name");
  return printable(mapped.empty() ? "/dev/" + name : "/dev/mapper/" + mapped);
}

// Each of these says how the device is used in one way, or nothing.

std::string use_by_mount(DeviceId device) {
  for (const Mount& mount : read_mounts()) {
    const std::string mounted = last_part(link_target(sysfs_folder(mount.device)));
    if (!mounted.empty() && rests_on(mounted, device.name())) {
      return fmt::format("{} is mounted at {}; unmount it first", path_of_block_device(mounted),
                         printable(mount.target));
    }
  }
  return {};
}

std::string use_by_device(DeviceId device) {
  for (const std::string& folder : paths_matching(class_folder("*"))) {
    const std::string name = last_part(folder);
    const bool own = name == device.name() || name.starts_with(device.name() + "p");
    if (!own && rests_on(name, device.name())) {
      return fmt::format("{} lies under {}; remove that device first", device.path(),
                         path_of_block_device(name));
    }
  }
  return {};
}

// By the text of the links: to follow them could wait for a file system that hangs.
std::string use_by_process(DeviceId device) {
  for (const std::string& process : paths_matching("/proc/[0-9]*")) {
    if (last_part(process) == link_target("/proc/self")) continue;
    for (const std::string& descriptor : paths_matching(process + "/fd/*")) {
      const std::string path = link_target(descriptor);
      if (path.starts_with(device.path()) && is_node_on(path, device)) {
        return fmt::format("{} is open in {} (process {}); end that first", path,
                           read_text(process + "/comm"), last_part(process));
      }
    }
  }
  return {};
}

}  // namespace

bool rests_on(const std::string& upper, const std::string& lower) {
  if (upper == lower) return true;
  const std::string folder = class_folder(upper);
  if (exists(folder + "/partition")) {
    return rests_on(last_part(folder_of(link_target(folder))), lower);
  }
  const std::string backing = read_text(folder + "/loop/backing_file");
  if (backing.starts_with("/dev/") && last_part(backing) != upper) {
    return rests_on(last_part(backing), lower);
  }
  const std::vector<std::string> below = paths_matching(folder + "/slaves/*");
  return std::any_of(below.begin(), below.end(),
                     [&](const std::string& path) { return rests_on(last_part(path), lower); });
}

bool open_would_block(DeviceId device) {
  const Result<std::string> program = find_system_program("blockdev");
  const Fd nowhere(open("/dev/null", O_WRONLY | O_CLOEXEC));
  if (!program || !nowhere) return false;
  const Result<pid_t> pid = spawn({*program, "--getro", device.path()}, nowhere.get());
  if (!pid) return false;
  if (!wait_until_gone(*pid, kOpenPatience)) {
    kill(*pid, SIGKILL);
    return true;
  }
  (void)reap(*pid, *program);
  return false;
}

Result<Fd> claim_unused(DeviceId device) {
  Fd claim;
  std::string use;
  wait_until(kProbeTime, [&] {
    use = use_by_mount(device);
    if (use.empty()) use = use_by_device(device);
    if (!use.empty()) return true;
    use = use_by_process(device);
    if (!use.empty()) return false;
    const int opened = open(device.path().c_str(), O_RDONLY | O_EXCL | O_CLOEXEC);
    if (opened < 0 && errno == EBUSY) {
      use = fmt::format(
          "{} or a partition of it is held by the kernel, as swap or for a file "
          "system; end that use first",
          device.path());
    }
    claim = Fd(opened);
    return use.empty();
  });
  if (!use.empty()) return Error{Errc::kBusy, use};
  return claim;
}

}  // namespace weft::kernel
