// Gives an array whose cache-size is not set a cache that it can really have.
#pragma once

#include <optional>

#include "daemon/memory_file.h"
#include "lib/admin/instance.h"
#include "lib/array/report.h"

namespace weft {

// A value of cache-size that gives the cache which lies in `memory`, if one does. `array` says
// what the index takes besides.
std::optional<u64> size_of_cache_in(LastingMemory& memory, const std::optional<Report>& array);

// Chooses the size for an array that is about to open. Unless the last daemon has left a cache, it
// reserves the memory, and takes less if it must. It blocks.
u64 claim_default_cache(const Instance& instance, const std::optional<Report>& array,
                        MemoryFile& memory);

// The size to try after one that could not be had.
std::optional<u64> next_smaller_cache(u64 size);

}  // namespace weft
