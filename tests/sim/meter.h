// Counts the memory in use: Buffers, and the heap in programs that link counted_new.cpp.
// What belongs to the simulator is kept out of the count. It is for one thread.
#pragma once

#include <cstdlib>
#include <functional>
#include <map>
#include <vector>

#include "lib/base/check.h"
#include "lib/base/units.h"
#include "lib/runtime/buffer.h"

namespace weft::sim {

namespace meter {

void add(u64 bytes);
void remove(u64 bytes);
// What is in use now no longer counts.
void reset();
// The most that was in use since the last call. Buffers are looked at whenever the heap grows,
// as it does for every command to a disk.
u64 take_peak();
// Leaves out what `work` allocates and frees. What it leaves must be freed likewise, or never.
void overlook(const std::function<void()>& work);

}  // namespace meter

template <typename T>
struct Uncounted {
  using value_type = T;

  Uncounted() = default;
  template <typename Other>
  Uncounted(const Uncounted<Other>& /*other*/) {}

  static T* allocate(size_t count) {
    void* memory = std::malloc(count * sizeof(T));
    WEFT_CHECK(memory != nullptr);
    return static_cast<T*>(memory);
  }
  static void deallocate(T* memory, size_t /*count*/) { std::free(memory); }
  bool operator==(const Uncounted&) const = default;
};

template <typename T>
using UncountedVector = std::vector<T, Uncounted<T>>;
template <typename T>
using UncountedMap = std::map<u64, T, std::less<>, Uncounted<std::pair<const u64, T>>>;

class UncountedBuffer {
 public:
  explicit UncountedBuffer(size_t size = 0) { reset(size); }
  UncountedBuffer(const UncountedBuffer&) = delete;
  UncountedBuffer& operator=(const UncountedBuffer&) = delete;
  ~UncountedBuffer() { reset(0); }

  // The new contents are uninitialised.
  void reset(size_t size) {
    meter::overlook([&] { buffer_ = Buffer(size); });
  }
  [[nodiscard]] u8* data() const { return buffer_.data(); }
  [[nodiscard]] Bytes bytes() const { return buffer_.bytes(); }

 private:
  Buffer buffer_;
};

}  // namespace weft::sim
