#include "lib/kernel/waiting_device.h"

#include <algorithm>

#include "lib/kernel/nbd_netlink.h"
#include "lib/kernel/ublk_control.h"
#include "lib/kernel/usage.h"
#include "lib/system/files.h"

namespace weft::kernel {
namespace {

// A killed daemon's locks go one by one.
constexpr Duration kLockPatience = std::chrono::seconds(2);

std::vector<DeviceId> devices_of(const std::string& array) {
  std::vector<DeviceId> devices;
  for (const u32 index : nbd_devices_of(array)) devices.push_back({Driver::kNbd, index});
  for (const u32 index : ublk_devices_of(array)) devices.push_back({Driver::kUblk, index});
  return devices;
}

// A ublk device that has been stopped keeps its number but loses its block device.
bool is_present(const std::vector<DeviceId>& devices, DeviceId device) {
  return std::count(devices.begin(), devices.end(), device) != 0 &&
         exists(device.attribute("size"));
}

Status remove_unserved(const std::string& array, DeviceId device) {
  if (device.driver == Driver::kNbd) return nbd_disconnect(array, device.index);
  WEFT_TRY(ublk_stop_unserved(device.index));
  return ublk_delete(device.index);
}

// The caller holds the record's lock, which the next daemon needs, so this must never wait for I/O.
Result<Fd> claim_waiting(DeviceId device) {
  if (!open_would_block(device)) return claim_unused(device);
  return fail(Errc::kBusy, "the kernel is still reading the partition table of {}", device.path());
}

}  // namespace

Result<std::optional<WaitingDevice>> find_waiting(const std::string& array) {
  std::optional<WaitingDevice> waiting;
  if (!records_in_reach()) return waiting;
  const std::vector<DeviceId> devices = devices_of(array);
  for (const DeviceRecord& record : records_of(array)) {
    Result<Fd> lock = lock_record(record, kLockPatience);
    if (!lock) return lock.error();
    if (!waiting && is_present(devices, record.device)) {
      waiting = WaitingDevice{record, std::move(*lock)};
    } else {
      WEFT_TRY(erase_record(record));
      tell_udev_of_removal(record.device);
    }
  }
  for (const DeviceId device : devices) {
    if (!waiting || device != waiting->record.device) WEFT_TRY(remove_unserved(array, device));
  }
  return waiting;
}

Status remove_waiting(const DeviceRecord& record) {
  WEFT_TRY(erase_record(record));
  Status status = remove_unserved(record.array, record.device);
  tell_udev_of_removal(record.device);
  return status;
}

}  // namespace weft::kernel

namespace weft {

std::optional<std::string> waiting_device(const std::string& name) {
  for (const kernel::DeviceRecord& record : kernel::records_of(name)) {
    if (kernel::is_present(kernel::devices_of(name), record.device) &&
        kernel::lock_record(record, Duration::zero())) {
      return record.device.path();
    }
  }
  return {};
}

bool device_is_served(const std::string& name) {
  return std::ranges::any_of(kernel::records_of(name), [](const kernel::DeviceRecord& record) {
    const Result<Fd> lock = kernel::lock_record(record, kernel::kLockPatience);
    return !lock && lock.error().code == Errc::kBusy;
  });
}

Status remove_waiting_device(const std::string& name, bool force) {
  const auto waiting = kernel::find_waiting(name);
  if (!waiting) return waiting.error();
  if (!*waiting) return {};
  const kernel::DeviceRecord& record = (*waiting)->record;
  if (const Result<Fd> claim = force ? Fd() : kernel::claim_waiting(record.device); !claim) {
    return fail(Errc::kBusy,
                "{}. Its I/O waits for `weft start {}`; `weft detach {} --force` fails it instead",
                claim.error().message, name, name);
  }
  return kernel::remove_waiting(record);
}

bool rests_on_array(const std::string& name, std::string_view block_device) {
  const std::vector<kernel::DeviceRecord> records = kernel::records_of(name);
  return std::any_of(records.begin(), records.end(), [&](const kernel::DeviceRecord& record) {
    return kernel::rests_on(std::string(block_device), record.device.name());
  });
}

}  // namespace weft
