#include "lib/runtime/buffer.h"

#include <malloc.h>
#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cstdlib>
#include <cstring>
#include <list>
#include <mutex>

#include "lib/base/check.h"

namespace weft {
namespace {

constexpr size_t kHugePage = 2 * kMiB;
constexpr size_t kRegionSize = 256 * kMiB;  // Of addresses. What is never used costs nothing.
constexpr size_t kRegionBlocks = kRegionSize / kBlockSize;
constexpr size_t kBusiest = 8 * kMiB;
constexpr size_t kLargestInRegion = 16 * kMiB;

// A bit for each block. A buffer takes the first free run that is long enough.
class Region {
 public:
  Region() {
#ifndef __SANITIZE_ADDRESS__  // Recycling would hide a use after free.
    if (u8* memory = map(nullptr, kRegionSize + kHugePage))
      base_ = memory + (-reinterpret_cast<uintptr_t>(memory) % kHugePage);
#endif
  }

  [[nodiscard]] bool suits(size_t size) const {
    return base_ != nullptr && size <= kLargestInRegion;
  }

  // Null if there is no room.
  u8* take(size_t size) {
    if (!suits(size)) return nullptr;
    const size_t count = divide_up(size, kBlockSize);
    const std::lock_guard lock(mutex_);
    first_free_ = find(false, first_free_, kRegionBlocks);
    for (size_t first = first_free_; first + count <= kRegionBlocks;) {
      const size_t end = find(true, first, first + count);
      if (end == first + count) {
        flip(first, end);
        return base_ + first * kBlockSize;
      }
      first = find(false, end, kRegionBlocks);
    }
    return nullptr;
  }

  // False if it is not from here.
  bool give(const u8* memory, size_t size) {
    const uintptr_t at = reinterpret_cast<uintptr_t>(memory) - reinterpret_cast<uintptr_t>(base_);
    if (base_ == nullptr || at >= kRegionSize) return false;
    const std::lock_guard lock(mutex_);
    flip(at / kBlockSize, divide_up(at + size, kBlockSize));
    first_free_ = std::min(first_free_, at / kBlockSize);
    return true;
  }

  [[nodiscard]] Bytes busiest() const { return {base_, base_ != nullptr ? kBusiest : 0}; }

  // Mapping it anew also frees memory that is locked.
  void release_idle(size_t from) {
    const std::lock_guard lock(mutex_);
    for (size_t at = from; base_ != nullptr && at < kRegionSize; at += kHugePage) {
      const size_t end = (at + kHugePage) / kBlockSize;
      if (find(true, at / kBlockSize, end) == end)
        WEFT_CHECK(map(base_ + at, kHugePage) != nullptr);
    }
  }

 private:
  static u8* map(u8* at, size_t size) {
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | (at != nullptr ? MAP_FIXED : 0);
    void* memory = mmap(at, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (memory == MAP_FAILED) return nullptr;
    madvise(memory, size, MADV_HUGEPAGE);
    return static_cast<u8*>(memory);
  }

  // The first block in [from, end) that is used, or that is free; else `end`.
  [[nodiscard]] size_t find(bool used, size_t from, size_t end) const {
    for (; from < end; from = round_down(from, 64) + 64) {
      const u64 rest = (used ? used_[from / 64] : ~used_[from / 64]) >> from % 64;
      if (rest != 0) return std::min(from + std::countr_zero(rest), end);
    }
    return end;
  }

  void flip(size_t from, size_t end) {
    while (from < end) {
      const size_t count = std::min(end - from, 64 - from % 64);
      used_[from / 64] ^= ~u64{0} >> (64 - count) << from % 64;
      from += count;
    }
  }

  u8* base_ = nullptr;
  std::mutex mutex_;  // Guards what follows.
  std::array<u64, kRegionBlocks / 64> used_{};
  size_t first_free_ = 0;  // All blocks before it are used.
};

std::atomic<u64> bytes_in_buffers = 0;

// A large cache needs several. Each is made when those before it are full, and is never destroyed.
class Regions {
 public:
  Region& first() { return first_; }

  u8* take(size_t size) {
    if (u8* memory = first_.take(size); memory != nullptr || !first_.suits(size)) return memory;
    const std::lock_guard lock(mutex_);
    for (Region& region : others_) {
      if (u8* memory = region.take(size)) return memory;
      if (!region.suits(size)) return nullptr;
    }
    return others_.emplace_back().take(size);
  }

  bool give(const u8* memory, size_t size) {
    if (first_.give(memory, size)) return true;
    const std::lock_guard lock(mutex_);
    return std::ranges::any_of(others_, [&](Region& region) { return region.give(memory, size); });
  }

  void release_idle() {
    first_.release_idle(kBusiest);
    const std::lock_guard lock(mutex_);
    for (Region& region : others_) region.release_idle(0);
  }

 private:
  Region first_;
  std::mutex mutex_;  // Guards what follows.
  std::list<Region> others_;
};

Regions& regions() {
  static auto* const instance = new Regions;
  return *instance;
}

}  // namespace

Buffer::Buffer(size_t size) : size_(size) {
  if (size == 0) return;
  bytes_in_buffers.fetch_add(round_up(size, kBlockSize), std::memory_order_relaxed);
  data_ = regions().take(size);
  if (data_ == nullptr)
    data_ = static_cast<u8*>(std::aligned_alloc(kBlockSize, round_up(size, kBlockSize)));
  WEFT_CHECK(data_ != nullptr);
}

Buffer::~Buffer() {
  if (data_ == nullptr) return;
  bytes_in_buffers.fetch_sub(round_up(size_, kBlockSize), std::memory_order_relaxed);
  if (!regions().give(data_, size_)) std::free(data_);
}

Buffer Buffer::zeroed(size_t size) {
  Buffer buffer(size);
  if (size != 0) std::memset(buffer.data(), 0, size);
  return buffer;
}

u64 buffer_bytes() { return bytes_in_buffers.load(std::memory_order_relaxed); }

Bytes busiest_buffers() { return regions().first().busiest(); }

void release_idle_memory() {
  regions().release_idle();
  malloc_trim(0);
}

const u8* zero_block() {
  alignas(kBlockSize) static constexpr std::array<u8, kBlockSize> kZeros{};
  return kZeros.data();
}

}  // namespace weft
