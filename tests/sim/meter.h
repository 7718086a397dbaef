// Counts the memory in use: Buffers, and the heap in programs that link counted_new.cpp.
// What belongs to the simulator is kept out of the count. It is for one thread.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "lib/base/check.h"
#include "lib/base/units.h"

namespace weft::sim {

namespace meter {

void add(u64 bytes);
void remove(u64 bytes);
// What is in use now no longer counts.
void reset();
// The most that was in use since the last call. Buffers are looked at whenever the heap grows,
// as it does for every command to a disk.
u64 take_peak();
// Leaves out what `work` allocates, which is for caches that are never freed.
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

// Like a Buffer: block-aligned and uninitialised.
class UncountedBuffer {
 public:
  explicit UncountedBuffer(size_t size = 0);

  [[nodiscard]] u8* data() const { return data_.get(); }
  [[nodiscard]] Bytes bytes() const { return {data(), size_}; }

 private:
  struct Free {
    void operator()(u8* memory) const { std::free(memory); }
  };

  std::unique_ptr<u8, Free> data_;
  size_t size_;
};

}  // namespace weft::sim
