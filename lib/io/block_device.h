// The seam above the array: what NBD and ublk serve.
#pragma once

#include <vector>

#include "lib/base/result.h"
#include "lib/base/units.h"
#include "lib/runtime/task.h"

namespace weft {

struct Extent {
  u64 length = 0;
  bool allocated = false;  // Otherwise it is free space, and reads as zeros.
  bool operator==(const Extent&) const = default;
};

// Offsets and lengths are multiples of kSectorSize and lie within size(); anything else is
// kInvalid. Calls may overlap and finish in any order. Memory may have any alignment, though a
// Buffer saves a copy. Other errors: kIo, kNoSpace, kPermission (read-only), kShutdown.
class BlockDevice {
 public:
  BlockDevice() = default;
  BlockDevice(const BlockDevice&) = delete;
  BlockDevice& operator=(const BlockDevice&) = delete;
  virtual ~BlockDevice() = default;

  // A migration can change it.
  [[nodiscard]] virtual u64 size() const = 0;
  [[nodiscard]] virtual bool read_only() const = 0;
  // The data in one stripe, in bytes. It need not be a power of two.
  [[nodiscard]] virtual u64 optimal_io_size() const = 0;
  // The data that lies together on one member, in bytes. Nor need this.
  [[nodiscard]] virtual u64 strip_size() const { return kBlockSize; }

  virtual Task<Status> read(ArrayOffset offset, Bytes bytes) = 0;
  virtual Task<Status> write(ArrayOffset offset, ConstBytes bytes, bool fua) = 0;
  // Trim and write-zeroes alike. The cost follows what was allocated, not the length.
  virtual Task<Status> zero(ArrayOffset offset, u64 length, bool fua) = 0;
  // Makes durable every write and zero that has returned, whoever made it.
  virtual Task<Status> flush() = 0;
  // From one to `most` consecutive extents from `offset`. They may end short of `length`.
  virtual Task<Result<std::vector<Extent>>> extents(ArrayOffset offset, u64 length, u32 most) = 0;
  // As zero(), but it does not ask for the space to be given back to what lies underneath.
  virtual Task<Status> zero_without_discard(ArrayOffset offset, u64 length, bool fua) {
    return zero(offset, length, fua);
  }
};

}  // namespace weft
