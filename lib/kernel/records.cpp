#include "lib/kernel/records.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include "lib/kernel/system.h"
#include "lib/system/files.h"
#include "lib/system/process.h"
#include "lib/system/words.h"

namespace weft::kernel {
namespace {

constexpr const char* kFolder = "/dev/weft";
constexpr std::string_view kNameKey = "WEFT_NAME=";
constexpr std::string_view kUuidKey = "WEFT_UUID=";

std::string path_of(DeviceId device) { return fmt::format("{}/.{}", kFolder, device.name()); }
std::string target_of(DeviceId device) { return "../" + device.name(); }

std::optional<DeviceRecord> read_record(const std::string& path) {
  const std::vector<std::string> lines = split(read_text(path), '\n');
  if (lines.size() < 2 || !lines[0].starts_with(kNameKey) || !lines[1].starts_with(kUuidKey)) {
    return {};
  }
  const auto index = number_in(path.substr(path.find_last_not_of("0123456789") + 1));
  for (const Driver driver : {Driver::kNbd, Driver::kUblk}) {
    const DeviceId device{driver, static_cast<u32>(index.value_or(0))};
    if (path_of(device) == path) {
      return DeviceRecord{device, lines[0].substr(kNameKey.size()),
                          lines[1].substr(kUuidKey.size())};
    }
  }
  return {};
}

bool udev_runs() { return exists("/run/udev/control"); }

// The kernel's own events came before the record, and for nbd they say "change". LVM acts only on
// "add".
Status announce(DeviceId device) {
  const Status told = write_attribute(device.attribute("uevent"), "add");
  if (!told) {
    return fail(told.error().code,
                "systemd cannot be told of the device: {}; let the daemon write to "
                "/sys/devices/virtual",
                told.error().message);
  }
  // A partition may go at any time, when udev has the table read again.
  for (const std::string& path : paths_matching(device.attribute("*p[0-9]*/uevent")))
    (void)write_attribute(path, "add");
  // An earlier event that udev has yet to handle could take the link away for a moment.
  (void)run_system_program({"udevadm", "settle", "--timeout=3"});
  return {};
}

}  // namespace

std::string link_of(const std::string& array) { return fmt::format("{}/{}", kFolder, array); }

bool records_in_reach() { return access(kFolder, W_OK) == 0; }

Status make_records_folder() {
  if (mkdir(kFolder, 0755) == 0 || errno == EEXIST) return {};
  return errno_error(errno, fmt::format("cannot make {}", kFolder));
}

std::vector<DeviceRecord> records_of(const std::string& array) {
  std::vector<DeviceRecord> records;
  for (const std::string& path : paths_matching(fmt::format("{}/.[nu]*", kFolder))) {
    auto record = read_record(path);
    if (record && record->array == array) records.push_back(std::move(*record));
  }
  return records;
}

Result<Fd> lock_record(const DeviceRecord& record, Duration patience) {
  const std::string path = path_of(record.device);
  Fd file(open(path.c_str(), O_RDWR | O_CLOEXEC));
  if (!file) return errno_error(errno, path);
  if (!wait_until(patience, [&] { return flock(file.get(), LOCK_EX | LOCK_NB) == 0; })) {
    return fail(Errc::kBusy, "another daemon serves {} as {}; detach that one first",
                record.device.path(), link_of(record.array));
  }
  return file;
}

Result<Fd> write_record(const DeviceRecord& record) {
  WEFT_TRY(make_records_folder());  // udev removes it with its last link.
  const std::string path = path_of(record.device);
  // The kernel has just handed out this device, so a record of it is out of date.
  if (const auto stale = read_record(path)) WEFT_TRY(erase_record(*stale));
  Fd file(open(path.c_str(), O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
  const std::string text =
      fmt::format("{}{}\n{}{}\n", kNameKey, record.array, kUuidKey, record.uuid);
  if (!file || flock(file.get(), LOCK_EX | LOCK_NB) != 0) {
    return errno_error(errno, fmt::format("cannot write {}", path));
  }
  WEFT_TRY(write_all(file.get(), text, path));
  return file;
}

// The first opening does it. That is left to another process, since a thread that waits for the
// device cannot be killed.
Status scan_partitions(DeviceId device) {
  if (run_system_program({"blockdev", "--getro", device.path()})) return {};
  if (Fd(open(device.path().c_str(), O_RDONLY | O_CLOEXEC))) return {};
  return errno_error(errno, "cannot open " + device.path());
}

Status publish(const DeviceRecord& record) {
  if (udev_runs()) WEFT_TRY(announce(record.device));

  const std::string link = link_of(record.array);
  const std::string target = target_of(record.device);
  if (link_target(link) == target) return {};
  const std::string staged = fmt::format("{}/.link-{}", kFolder, record.array);
  unlink(staged.c_str());
  if (symlink(target.c_str(), staged.c_str()) == 0 && rename(staged.c_str(), link.c_str()) == 0) {
    return {};
  }
  const Error error = errno_error(errno, fmt::format("cannot make the link {}", link));
  unlink(staged.c_str());
  return fail(error.code, "{}; remove what is in its way", error.message);
}

Status erase_record(const DeviceRecord& record) {
  const std::string link = link_of(record.array);
  if (link_target(link) == target_of(record.device)) unlink(link.c_str());
  const std::string path = path_of(record.device);
  const auto present = read_record(path);
  if (present && present->array != record.array) return {};  // Its number has been given out anew.
  if (unlink(path.c_str()) != 0 && errno != ENOENT) return errno_error(errno, path);
  return {};
}

void tell_udev_of_removal(DeviceId device) {
  // The device may be gone already.
  (void)write_attribute(device.attribute("uevent"), "change");
}

}  // namespace weft::kernel
