#include "lib/io/buffer.h"

#include <sys/mman.h>

#include <array>
#include <bit>
#include <cstdlib>
#include <cstring>
#include <mutex>

#include "lib/base/check.h"

namespace weft {
namespace {

constexpr size_t kWordBlocks = 64;
constexpr size_t kWordBytes = kWordBlocks * kBlockSize;
constexpr size_t kHugePage = 2 * kMiB;
constexpr size_t kRegionSize = 256 * kMiB;  // Of addresses. What is never used costs nothing.
constexpr size_t kBusiest = 8 * kMiB;
constexpr size_t kLargestInRegion = 16 * kMiB;

// A bit for each block. Up to a word's worth, a buffer takes a power of two of them, aligned
// likewise; a larger one takes whole words.
class Region {
 public:
  Region() {
#ifndef __SANITIZE_ADDRESS__  // Recycling would hide a use after free.
    if (u8* memory = map(nullptr, kRegionSize + kHugePage))
      base_ = memory + (-reinterpret_cast<uintptr_t>(memory) % kHugePage);
#endif
  }

  // Null if there is no room.
  u8* take(size_t size) {
    if (base_ == nullptr || size > kLargestInRegion) return nullptr;
    const std::lock_guard lock(mutex_);
    while (first_free_ < used_.size() && used_[first_free_] == ~u64{0}) ++first_free_;
    return size <= kWordBytes ? take_bits(bits_for(size)) : take_words(divide_up(size, kWordBytes));
  }

  // False if it is not from here.
  bool give(const u8* memory, size_t size) {
    const uintptr_t at = reinterpret_cast<uintptr_t>(memory) - reinterpret_cast<uintptr_t>(base_);
    if (base_ == nullptr || at >= kRegionSize) return false;
    const std::lock_guard lock(mutex_);
    if (size <= kWordBytes) {
      used_[at / kWordBytes] &= ~(low_bits(bits_for(size)) << at % kWordBytes / kBlockSize);
    } else {
      std::fill_n(&used_[at / kWordBytes], divide_up(size, kWordBytes), 0);
    }
    first_free_ = std::min(first_free_, at / kWordBytes);
    return true;
  }

  [[nodiscard]] Bytes busiest() const { return {base_, base_ != nullptr ? kBusiest : 0}; }

  // Mapping it anew also frees memory that is locked.
  void release_idle() {
    if (base_ == nullptr) return;
    const std::lock_guard lock(mutex_);
    size_t end = used_.size();
    while (end > kBusiest / kWordBytes && used_[end - 1] == 0) --end;
    const size_t kept = round_up(end * kWordBytes, kHugePage);
    if (kept < kRegionSize) WEFT_CHECK(map(base_ + kept, kRegionSize - kept) != nullptr);
  }

 private:
  static u8* map(u8* at, size_t size) {
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | (at != nullptr ? MAP_FIXED : 0);
    void* memory = mmap(at, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (memory == MAP_FAILED) return nullptr;
    madvise(memory, size, MADV_HUGEPAGE);
    return static_cast<u8*>(memory);
  }
  static size_t bits_for(size_t size) { return std::bit_ceil(divide_up(size, kBlockSize)); }
  static u64 low_bits(size_t count) { return ~u64{0} >> (kWordBlocks - count); }

  u8* take_bits(size_t count) {
    const u64 aligned = ~u64{0} / low_bits(count);  // Every count-th bit.
    for (size_t word = first_free_; word < used_.size(); ++word) {
      u64 starts = ~used_[word];
      for (size_t run = 1; run < count; run *= 2) starts &= starts >> run;
      if ((starts & aligned) == 0) continue;
      const int bit = std::countr_zero(starts & aligned);
      used_[word] |= low_bits(count) << bit;
      return base_ + word * kWordBytes + bit * kBlockSize;
    }
    return nullptr;
  }

  u8* take_words(size_t count) {
    for (size_t word = first_free_, run = 0; word < used_.size(); ++word) {
      run = used_[word] == 0 ? run + 1 : 0;
      if (run < count) continue;
      std::fill_n(&used_[word + 1 - count], count, ~u64{0});
      return base_ + (word + 1 - count) * kWordBytes;
    }
    return nullptr;
  }

  u8* base_ = nullptr;
  std::mutex mutex_;  // Guards what follows.
  std::array<u64, kRegionSize / kWordBytes> used_{};
  size_t first_free_ = 0;  // All words before it are full.
};

Region& region() {
  static Region instance;
  return instance;
}

}  // namespace

Buffer::Buffer(size_t size) : size_(size) {
  if (size == 0) return;
  data_ = region().take(size);
  if (data_ == nullptr)
    data_ = static_cast<u8*>(std::aligned_alloc(kBlockSize, round_up(size, kBlockSize)));
  WEFT_CHECK(data_ != nullptr);
}

Buffer::~Buffer() {
  if (data_ != nullptr && !region().give(data_, size_)) std::free(data_);
}

Buffer Buffer::zeroed(size_t size) {
  Buffer buffer(size);
  if (size != 0) std::memset(buffer.data(), 0, size);
  return buffer;
}

Bytes busiest_buffers() { return region().busiest(); }

void release_idle_buffers() { region().release_idle(); }

const u8* zero_block() {
  alignas(kBlockSize) static constexpr std::array<u8, kBlockSize> kZeros{};
  return kZeros.data();
}

}  // namespace weft
