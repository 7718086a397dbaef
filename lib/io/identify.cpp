#include "lib/io/identify.h"

#include <systemd/sd-device.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <fstream>
#include <memory>
#include <thread>
#include <tuple>

#include "lib/base/text.h"
#include "lib/io/sysfs.h"

namespace weft {
namespace {

namespace fs = std::filesystem;

// These go into every label, for every member.
constexpr size_t kMaxNameBytes = 64;
constexpr size_t kMaxIdBytes = 160;

// Devices pad their strings with spaces or zeros, and may put anything in them.
std::string tidied(std::string text, size_t limit = kMaxNameBytes) {
  std::ranges::replace(text, '\0', ' ');
  text = trim(text).substr(0, limit);
  std::ranges::replace_if(text, [](char c) { return c < ' ' || c > '~'; }, '_');
  return text;
}

// What udev has recorded of a device, which may be nothing.
class UdevRecord {
 public:
  explicit UdevRecord(const fs::path& folder) {
    sd_device* device = nullptr;
    if (sd_device_new_from_syspath(&device, folder.c_str()) >= 0) device_.reset(device);
  }

  [[nodiscard]] bool pending() const {
    return device_ && sd_device_get_is_initialized(device_.get()) == 0;
  }

  // With udev's \xNN undone.
  [[nodiscard]] std::string property(const char* key) const {
    const char* value = nullptr;
    if (!device_ || sd_device_get_property_value(device_.get(), key, &value) < 0) return {};
    std::string text;
    for (std::string_view rest = value; !rest.empty();) {
      u8 byte = 0;
      const bool escaped = rest.size() >= 4 && rest.starts_with("\\x") &&
                           std::from_chars(&rest[2], &rest[2] + 2, byte, 16).ptr == &rest[2] + 2;
      text += escaped ? static_cast<char>(byte) : rest[0];
      rest.remove_prefix(escaped ? 4 : 1);
    }
    return tidied(text);
  }

  // Of several it prefers one that people can match with the disk's sticker.
  [[nodiscard]] std::string by_id() const {
    dev_t number = 0;
    if (!device_ || sd_device_get_devnum(device_.get(), &number) < 0) return {};
    std::vector<std::string> links;
    for (const char* link = sd_device_get_devlink_first(device_.get()); link != nullptr;
         link = sd_device_get_devlink_next(device_.get())) {
      // Several devices may claim one link, and only one has it.
      if (std::string_view(link).starts_with(kFolder) && stamp_of(link).device == number)
        links.emplace_back(link);
    }
    const auto rank = [](const std::string& link) {
      const std::string_view name = std::string_view(link).substr(kFolder.size());
      const auto is = [&](std::string_view kind) { return name.starts_with(kind); };
      const bool numeric = is("wwn-") || is("nvme-eui.") || is("nvme-uuid.") || is("nvme-nvme.");
      return std::tuple(is("lvm-pv-uuid-"), numeric, name);
    };
    return links.empty() ? "" : *std::ranges::min_element(links, {}, rank);
  }

 private:
  static constexpr std::string_view kFolder = "/dev/disk/by-id/";

  std::unique_ptr<sd_device, sd_device* (*)(sd_device*)> device_{nullptr, sd_device_unref};
};

// A bridge answers for the disk behind it, often with numbers that all of its make share.
bool is_behind_usb(const fs::path& folder) {
  std::error_code ignored;
  return std::ranges::any_of(fs::canonical(folder, ignored),
                             [](const fs::path& part) { return part.native().starts_with("usb"); });
}

std::string kernels_serial(const fs::path& folder) {
  for (const char* name : {"serial", "device/serial"}) {  // Virtio; NVMe and MMC.
    if (std::string serial = tidied(sysfs_text(folder / name)); !serial.empty()) return serial;
  }
  // SCSI's page of vital product data has a header of four bytes, the last being its length.
  std::ifstream file(folder / "device/vpd_pg80", std::ios::binary);
  std::string page(4 + 255, '\0');
  file.read(page.data(), static_cast<std::streamsize>(page.size()));
  return tidied(page.substr(4, static_cast<u8>(page[3])));
}

std::string registered_name(const fs::path& folder) {
  for (const char* name : {"wwid", "device/wwid"}) {  // NVMe; SCSI.
    std::string wwid = tidied(sysfs_text(folder / name), kMaxIdBytes);
    const bool registered =
        wwid.starts_with("naa.") || wwid.starts_with("eui.") || wwid.starts_with("uuid.");
    // Beyond the digit that gives its type, a blank one has only zeros.
    if (registered && wwid.find_first_not_of("0-", wwid.find('.') + 2) != std::string::npos)
      return wwid;
  }
  return {};
}

DiskIdentity identify_disk(const fs::path& folder, const UdevRecord& udev) {
  DiskIdentity disk{.model = udev.property("ID_MODEL_ENC"), .serial = kernels_serial(folder)};
  if (disk.model.empty()) disk.model = tidied(sysfs_text(folder / "device/model"));
  if (!is_behind_usb(folder)) {
    disk.hardware_id = registered_name(folder);
    if (disk.hardware_id.empty() && !disk.serial.empty()) {
      disk.hardware_id = "serial." + disk.serial;
      // The namespaces of an NVMe drive share its serial number.
      if (const u64 nsid = sysfs_number(folder / "nsid"))
        disk.hardware_id += fmt::format("/{}", nsid);
    }
  }
  // Udev asks an ATA disk itself, also through a bridge.
  if (disk.serial.empty() || udev.property("ID_BUS") == "ata") {
    for (const char* key : {"ID_SERIAL_SHORT", "ID_SCSI_SERIAL"}) {
      if (std::string serial = udev.property(key); !serial.empty()) disk.serial = std::move(serial);
    }
  }
  return disk;
}

// Cryptsetup ends its UUIDs with the name of the mapping, which is chosen anew each time.
std::string lasting_part(const std::string& uuid) {
  if (!uuid.starts_with("CRYPT-")) return uuid;
  if (!uuid.starts_with("CRYPT-LUKS")) return {};
  return uuid.substr(0, uuid.find('-', std::string_view("CRYPT-LUKS2-").size()));
}

DiskIdentity identify_map(const fs::path& folder) {
  const std::vector<fs::path> under = devices_under(folder);
  DiskIdentity disk;
  if (is_multipath_map(folder)) {
    for (const fs::path& path : under) {
      if (disk.hardware_id.empty()) disk = identify_device(path);
    }
    return disk;
  }
  if (under.size() == 1) disk = identify_device(under[0]);
  const std::string uuid = lasting_part(tidied(sysfs_text(folder / "dm/uuid"), kMaxIdBytes));
  disk.hardware_id = uuid.empty() ? "" : "dm." + uuid;
  return disk;
}

}  // namespace

DiskIdentity identify_device(const fs::path& folder) {
  const UdevRecord udev(folder);
  DiskIdentity disk;
  if (is_partition(folder)) {
    std::error_code ignored;
    const fs::path whole = fs::canonical(folder / "..", ignored);
    if (!whole.empty()) disk = identify_device(whole);
    if (!disk.hardware_id.empty()) disk.hardware_id += "@" + sysfs_text(folder / "start");
  } else if (access((folder / "dm").c_str(), F_OK) == 0) {
    disk = identify_map(folder);
  } else {
    disk = identify_disk(folder, udev);
  }
  disk.by_id = udev.by_id();
  return disk;
}

DiskIdentity identify_path(const std::string& path) {
  const dev_t device = stamp_of(path).device;
  return device == 0 ? DiskIdentity() : identify_device(sysfs_folder(device));
}

std::string wwid_of(const fs::path& folder) {
  const std::string name = is_behind_usb(folder) ? "" : registered_name(folder);
  // Some cheap NVMe drives share an EUI, but not a serial number.
  return name.empty() ? name : name + tidied(sysfs_text(folder / "device/serial"));
}

void await_udev(const fs::path& folder, Duration patience) {
  if (access("/run/udev/control", F_OK) != 0) return;
  const auto deadline = std::chrono::steady_clock::now() + patience;
  while (UdevRecord(folder).pending() && std::chrono::steady_clock::now() < deadline)
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
}

}  // namespace weft
