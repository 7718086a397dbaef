// Finds which blocks are free: zeros in the tables, with nothing newer in the cache.
#pragma once

#include <vector>

#include "lib/array/cache/cache.h"
#include "lib/array/volume/volume.h"
#include "lib/io/block_device.h"

namespace weft {

class FreeSpace {
 public:
  // After skip_free(), so many blocks are looked at one by one before it is worth trying again.
  static constexpr u64 kBlocksPerSkip = 1024;

  FreeSpace(Volume& volume, const Cache& cache) : volume_(volume), cache_(cache) {}

  // The first of `blocks` that may be allocated, or their end.
  Task<Result<ArrayBlock>> skip_free(Blocks blocks);
  // From one to `most` extents from the first of `blocks`. They may end short of the last.
  Task<Result<std::vector<Extent>>> extents(Blocks blocks, u32 most);

 private:
  // Returns where it got to.
  Task<Result<ArrayBlock>> add_stripe(Blocks blocks, std::vector<Extent>& extents);

  Volume& volume_;
  const Cache& cache_;
};

}  // namespace weft
