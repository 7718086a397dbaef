// From what the operator calls a standby disk to that disk.
#pragma once

#include <string>

#include "tools/weft/array_view.h"

namespace weft {

// `name` is a path under any alias, a serial number, a name in /dev/disk/by-id or its UUID.
// kNotFound if it fits none, and kRefused if it fits several.
Result<StandbyReport> standby_named(const ArrayView& view, const std::string& name);

}  // namespace weft
