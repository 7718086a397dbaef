#include "lib/io/buffer.h"

#include <sys/mman.h>

#include <array>
#include <bit>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "lib/base/check.h"

namespace weft {
namespace {

#ifdef __SANITIZE_ADDRESS__
constexpr size_t kKeptBytes = 0;  // Recycling would hide a use after free.
constexpr size_t kMappedFrom = ~size_t{0};
#else
constexpr size_t kKeptBytes = 16 * kMiB;
constexpr size_t kMappedFrom = 64 * kKiB;  // Smaller ones cannot fragment the heap much.
#endif

// Class c holds 2^c blocks.
size_t class_of(size_t size) { return std::bit_width(divide_up(size, kBlockSize) - 1); }
size_t capacity_of(size_t size_class) { return kBlockSize << size_class; }

u8* allocate(size_t capacity) {
  void* memory = capacity < kMappedFrom ? std::aligned_alloc(kBlockSize, capacity)
                                        : mmap(nullptr, capacity, PROT_READ | PROT_WRITE,
                                               MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  WEFT_CHECK(memory != nullptr && memory != MAP_FAILED);
  return static_cast<u8*>(memory);
}

void deallocate(u8* memory, size_t capacity) {
  if (capacity < kMappedFrom) {
    std::free(memory);
  } else {
    munmap(memory, capacity);
  }
}

class Pool {
 public:
  Pool() = default;
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;
  ~Pool() { shrink_to(0); }

  u8* take(size_t size_class) {
    std::vector<u8*>& list = free_.at(size_class);
    if (list.empty()) return allocate(capacity_of(size_class));
    u8* memory = list.back();
    list.pop_back();
    kept_ -= capacity_of(size_class);
    return memory;
  }

  void give(u8* memory, size_t size_class) {
    const size_t capacity = capacity_of(size_class);
    if (capacity > kKeptBytes / 2) {
      deallocate(memory, capacity);
      return;
    }
    shrink_to(kKeptBytes - capacity);
    free_.at(size_class).push_back(memory);
    kept_ += capacity;
  }

 private:
  // Takes from each class in turn, so that sizes no longer in use drain away.
  void shrink_to(size_t bytes) {
    while (kept_ > bytes) {
      hand_ = (hand_ + 1) % free_.size();
      if (!free_.at(hand_).empty()) deallocate(take(hand_), capacity_of(hand_));
    }
  }

  std::array<std::vector<u8*>, 24> free_;
  size_t kept_ = 0;
  size_t hand_ = 0;
};

Pool& pool() {
  thread_local Pool instance;
  return instance;
}

}  // namespace

Buffer::Buffer(size_t size)
    : data_(size == 0 ? nullptr : pool().take(class_of(size))), size_(size) {}

Buffer::~Buffer() {
  if (data_ != nullptr) pool().give(data_, class_of(size_));
}

Buffer Buffer::zeroed(size_t size) {
  Buffer buffer(size);
  if (size != 0) std::memset(buffer.data(), 0, size);
  return buffer;
}

const u8* zero_block() {
  alignas(kBlockSize) static constexpr std::array<u8, kBlockSize> kZeros{};
  return kZeros.data();
}

}  // namespace weft
