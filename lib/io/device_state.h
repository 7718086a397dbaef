// Whether a block device can take commands, and how to ask it without waking it. Each `folder` is
// a device's in sysfs. For a partition or a mapped device, the disks under it count.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "lib/base/units.h"

namespace weft {

// The state of a SCSI or NVMe device that fails commands without passing them on, such as
// "offline". `recovering` adds the states in which it would usually hold them.
std::optional<std::string> offline_state(const std::filesystem::path& folder, bool recovering);

// Changes when a mapped device is suspended, or comes to rest on other devices.
std::string mapping_of(const std::filesystem::path& folder);

// Whether it is a rotating SCSI, SATA or USB disk, or nothing is known of it. It may block.
bool may_sleep(const std::filesystem::path& folder);
// Whether it rests on a disk that says it rotates.
bool rotates(const std::filesystem::path& folder);

// Whether the kernel has powered it down, and would power it up for any command.
bool is_powered_down(const std::filesystem::path& folder);

// Sends TEST UNIT READY, which a disk answers without spinning up. False if it cannot be reached;
// true also if the command cannot be sent through `fd`. It blocks.
bool test_unit_ready(int fd, Duration timeout);

}  // namespace weft
