// Memory that suits direct I/O and ISA-L.
#pragma once

#include <utility>

#include "lib/base/units.h"

namespace weft {

// Block-aligned and uninitialised. Buffers come from the low end of regions of huge pages, so
// the memory that stays resident is the most that was in use at once.
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(size_t size);
  Buffer(Buffer&& other) noexcept { *this = std::move(other); }
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Buffer();

  static Buffer zeroed(size_t size);

  [[nodiscard]] u8* data() const { return data_; }
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] Bytes bytes() const { return {data_, size_}; }
  [[nodiscard]] u8* block(size_t index) const { return data_ + index * kBlockSize; }

 private:
  u8* data_ = nullptr;
  size_t size_ = 0;
};

// The size of all the buffers that exist, on any thread.
u64 buffer_bytes();
// The start of the first region, where most buffers lie. It never moves. It is empty if there is
// none.
Bytes busiest_buffers();
// Returns to the system what is free in the rest of the regions, and in the heap.
void release_idle_memory();

// One aligned block of zeros.
const u8* zero_block();

}  // namespace weft
