#include "lib/array/volume/work_memory.h"

#include <algorithm>

namespace weft {
namespace {

constexpr u64 kSlack = 6 * kMiB;

}  // namespace

void WorkMemory::resize(u64 bytes) {
  size_ = bytes;
  reads_.emplace(read_quota());
  others_.emplace(bytes * 3 / 8);
}

WorkMemory::Share WorkMemory::admit(Permit admission, u64 bookkeeping) {
  Share share;
  share.memory_ = this;
  share.admission_ = std::move(admission);
  share.bookkeeping_ = bookkeeping;
  bookkeeping_ += bookkeeping;
  return share;
}

WorkMemory::Share& WorkMemory::Share::operator=(Share&& other) noexcept {
  std::swap(memory_, other.memory_);
  std::swap(admission_, other.admission_);
  std::swap(bookkeeping_, other.bookkeeping_);
  std::swap(buffers_, other.buffers_);
  std::swap(overdraws_, other.overdraws_);
  return *this;
}

WorkMemory::Share::~Share() {
  if (memory_ == nullptr) return;
  memory_->bookkeeping_ -= bookkeeping_;
  memory_->buffers_ -= buffers_;
  if (overdraws_) memory_->overdrawn_ = false;
  if (buffers_ > 0) memory_->freed_.notify_all();
}

Task<> WorkMemory::Share::grow(u64 bytes) {
  if (memory_ == nullptr) co_return;
  WorkMemory& memory = *memory_;
  const auto fits = [&](u64 limit) {
    return memory.bookkeeping_ + memory.buffers_ + bytes <= limit;
  };
  if (buffers_ == 0) {
    // With this a cache full of whole stripes fits, so their parity is computed while they are hot.
    const u64 headroom = std::min(memory.size_ / 8, kSlack * 2 / 3);
    const Permit first_in_line = co_await memory.line_.acquire();
    while (buffers_ == 0 && memory.buffers_ > 0 && !fits(memory.size_ + headroom))
      co_await memory.freed_.wait();
  }
  while (!overdraws_ && !fits(memory.size_ + kSlack)) {
    if (memory.overdrawn_) {
      co_await memory.freed_.wait();
    } else {
      overdraws_ = true;
      memory.overdrawn_ = true;
    }
  }
  buffers_ += bytes;
  memory.buffers_ += bytes;
}

}  // namespace weft
