// What an active array reports of itself, beyond what its labels hold.
#pragma once

#include "lib/array/device/array.h"

namespace weft {

// All but what Supervisor::annotate() adds. Its members are in the order of their ids.
Report report_on(Volume& volume, Array& array);
Result<Location> locate_offset(const Membership& members, u64 array_size, ArrayOffset offset);
Task<Result<Location>> look_up_offset(Volume& volume, u64 array_size, ArrayOffset offset);

}  // namespace weft
