// The ublk driver's control commands. All may block, some until the device's I/O is done.
#pragma once

#include <linux/ublk_cmd.h>

#include <string>
#include <vector>

#include "lib/base/result.h"
#include "lib/kernel/device_id.h"

namespace weft::kernel {

using UblkInfo = ublksrv_ctrl_dev_info;

// kUnsupported if there is none.
Status load_ublk_driver();
// The devices marked with the array's name, started or not.
std::vector<u32> ublk_devices_of(const std::string& array);

// The opcode under which this device's queue takes UBLK_IO_FETCH_REQ and its like.
u32 ublk_io_opcode(const UblkInfo& info, u32 command);

// A device with one queue, not yet started. kUnsupported if it could not outlive this process.
Result<UblkInfo> ublk_add(const std::string& array, const ublk_params& params);
// Returns once the queue has served the reading of the partition table.
Status ublk_start(u32 index);

// Waits for the kernel to finish with the last daemon, and readies the queue for this one.
Result<UblkInfo> ublk_begin_recovery(u32 index);
// Once the queue is served again, lets the waiting I/O go.
Status ublk_end_recovery(u32 index);

// kUnsupported before Linux 6.16.
Status ublk_resize(const UblkInfo& info, u64 size);

// Takes the block device away. Its queue must be served until this returns.
Status ublk_stop(u32 index);
// The same for a device that nobody serves, whose waiting I/O fails.
Status ublk_stop_unserved(u32 index);
// Frees a stopped device, at once or when its last user lets go.
Status ublk_delete(u32 index);

}  // namespace weft::kernel
