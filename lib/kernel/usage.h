// Who uses a kernel device. Everything here may block.
#pragma once

#include <string>

#include "lib/base/result.h"
#include "lib/kernel/device_id.h"
#include "lib/runtime/fd.h"

namespace weft::kernel {

// Opens an unused device exclusively, so that nobody mounts it until the descriptor is closed.
// Otherwise kBusy, with who uses it and how to end that.
Result<Fd> claim_unused(DeviceId device);

// Whether an opening of the device would wait, as it does behind a partition scan. Not even SIGKILL
// ends that wait, so another process tries it.
bool open_would_block(DeviceId device);

// Whether `upper` is `lower`, a partition of it or stacked on it. Both are the kernel's names.
bool rests_on(const std::string& upper, const std::string& lower);

}  // namespace weft::kernel
