// The nbd driver's commands. All may block, some until the device's I/O is done.
#pragma once

#include <string>
#include <vector>

#include "lib/base/result.h"
#include "lib/kernel/device_id.h"
#include "lib/runtime/fd.h"

namespace weft::kernel {

// A socket whose handshake is done, and what it gave.
struct NbdLink {
  Fd socket;
  u64 size = 0;
  u64 flags = 0;
};

// kUnsupported if there is none.
Status load_nbd_driver();
// The devices marked with the array's name.
std::vector<u32> nbd_devices_of(const std::string& array);

// Returns the index of a device that was free.
Result<u32> nbd_connect(const std::string& array, const NbdLink* link);
// For a new device. Without it, requests that a killed daemon had wait 30 s to be sent again.
Status nbd_shorten_pause(u32 index);
// Replaces a dead socket, or else silently drops the new one. kInvalid if the device is gone.
Status nbd_reconnect(const std::string& array, u32 index, const NbdLink* link);
Status nbd_resize(const std::string& array, u32 index, u64 size);
// Fails all I/O from now on. Does nothing unless the device is marked with the array's name.
Status nbd_disconnect(const std::string& array, u32 index);

}  // namespace weft::kernel
