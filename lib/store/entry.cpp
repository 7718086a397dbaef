#include "lib/store/entry.h"

#include <algorithm>
#include <cstring>

#include "lib/base/hash.h"
#include "lib/runtime/buffer.h"

namespace weft {

Checksum Checksum::of(const u8* block) {
  if (std::memcmp(block, zero_block(), kBlockSize) == 0) return zero();
  return {std::max<u64>(hash({block, kBlockSize}) >> 16, 2)};
}

}  // namespace weft
