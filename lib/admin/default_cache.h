// The size of the cache where cache-size is not set: what the array can use, within what the
// machine can spare.
#pragma once

#include <optional>

#include "lib/admin/instance.h"
#include "lib/array/report.h"
#include "lib/model/hard_disks.h"
#include "lib/system/machine_memory.h"

namespace weft {

// Whether most of the members that are at hand say that they rotate.
bool mostly_rotating(const Report& report);
// The size of the smallest member; 0 if none is known.
u64 smallest_member(const Report& report);

// Never less than the library's default.
u64 cache_wanted(const Report& report);
// The part of that which keeps the index of a full array in memory.
u64 index_wanted(const Report& report);

struct CacheRoom {
  MachineMemory memory{};
  std::optional<u64> folder_free{};  // In the runtime folder.
  u64 own_file = 0;                  // The array's memory file there, which a new one replaces.
  u64 other_files = 0;               // Those of other arrays.
};

// It may block.
CacheRoom cache_room(const Instance& instance);

// As much of `wanted` as there is room for, in whole MiB. `present` is the size of a cache that
// exists already. That one stays unless it is too large for the machine, or far too small.
u64 default_cache_size(u64 wanted, const CacheRoom& room, std::optional<u64> present = {});

}  // namespace weft
