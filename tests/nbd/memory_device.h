// A block device in memory that checks its contract, and can be slow, damaged or full.
#pragma once

#include <algorithm>
#include <cstring>

#include "lib/base/random.h"
#include "lib/io/block_device.h"
#include "lib/runtime/sync.h"

namespace weft {

class MemoryDevice final : public BlockDevice {
 public:
  explicit MemoryDevice(u64 size) : data(size), allocated_(size / kSectorSize) {}

  [[nodiscard]] u64 size() const override { return data.size(); }
  [[nodiscard]] bool read_only() const override { return protect; }
  [[nodiscard]] u64 optimal_io_size() const override { return 192 * kKiB; }

  Task<Status> read(ArrayOffset offset, Bytes bytes) override {
    WEFT_CO_TRY(co_await begin(offset, bytes.size()));
    std::memcpy(bytes.data(), &data[offset.value], bytes.size());
    bytes_read += bytes.size();
    co_return {};
  }
  Task<Status> write(ArrayOffset offset, ConstBytes bytes, bool fua) override {
    WEFT_CO_TRY(co_await begin(offset, bytes.size()));
    std::memcpy(&data[offset.value], bytes.data(), bytes.size());
    mark(offset, bytes.size(), true, fua);
    co_return {};
  }
  Task<Status> zero(ArrayOffset offset, u64 length, bool fua) override {
    WEFT_CO_TRY(co_await begin(offset, length));
    std::memset(&data[offset.value], 0, length);
    mark(offset, length, false, fua);
    co_return {};
  }
  Task<Status> flush() override {
    ++flushes;
    co_return {};
  }
  Task<Result<std::vector<Extent>>> extents(ArrayOffset offset, u64 length, u32 most) override {
    WEFT_CO_TRY(co_await begin(offset, length));
    std::vector<Extent> found;
    for (u64 at = offset.value; at < offset.value + length; at += kSectorSize) {
      const bool allocated = allocated_[at / kSectorSize] != 0;
      if (found.empty() || found.back().allocated != allocated) {
        if (found.size() == most) break;
        found.push_back({0, allocated});
      }
      found.back().length += kSectorSize;
    }
    co_return found;
  }

  void release() {
    ++releases_;
    released_.notify_all();
  }

  std::vector<u8> data;
  bool protect = false;
  bool shuffle = false;    // Calls finish out of order.
  bool hold_next = false;  // The next call waits for release().
  u64 bad_byte = ~u64{0};  // Calls that touch it fail with `bad_code`, after `spared` of them.
  Errc bad_code = Errc::kIo;
  u32 spared = 0;

  u64 calls = 0;
  u64 bytes_read = 0;
  u64 fua_bytes = 0;
  u64 flushes = 0;

 private:
  Task<Status> begin(ArrayOffset offset, u64 length) {
    WEFT_CHECK(length != 0 && (offset.value | length) % kSectorSize == 0);
    WEFT_CHECK(offset.value <= size() && length <= size() - offset.value);
    ++calls;
    if (std::exchange(hold_next, false)) {
      for (const u64 before = releases_; releases_ == before;) co_await released_.wait();
    }
    for (u64 turns = shuffle ? random_.below(4) : 0; turns > 0; --turns) co_await yield();
    if (bad_byte - offset.value >= length) co_return {};
    if (spared == 0) co_return fail(bad_code, "the test says so");
    --spared;
    co_return {};
  }

  void mark(ArrayOffset offset, u64 length, bool allocated, bool fua) {
    WEFT_CHECK(!protect);
    std::fill_n(&allocated_[offset.value / kSectorSize], length / kSectorSize, allocated);
    if (fua) fua_bytes += length;
  }

  std::vector<u8> allocated_;
  Random random_{1};
  u64 releases_ = 0;
  Signal released_;
};

}  // namespace weft
