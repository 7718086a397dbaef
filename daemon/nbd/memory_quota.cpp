#include "daemon/nbd/memory_quota.h"

#include <algorithm>
#include <bit>

namespace weft::nbd {
namespace {

u64 borrowed(u64 held) { return held - std::min(held, kReserveSize); }

}  // namespace

Reservation::~Reservation() {
  if (owner_ != nullptr) owner_->give_back(size_);
}

Task<Reservation> MemoryQuota::take(u64 wanted) {
  u64 size = std::bit_ceil(std::clamp(wanted, kBlockSize, kLargestPiece));
  const auto fits = [&] {
    const u64 total = borrowed(held_ + size);
    return reservations_ < kMostReservations && total - borrowed(held_) <= pool_->free &&
           total <= 2 * pool_->free;
  };
  while (reservations_ != 0 && !fits()) co_await returned_.wait();
  while (!fits()) size /= 2;
  hold(held_ + size);
  ++reservations_;
  co_return Reservation(*this, size);
}

Task<> MemoryQuota::drain() {
  while (reservations_ != 0) co_await returned_.wait();
}

void MemoryQuota::hold(u64 bytes) {
  pool_->free = pool_->free + borrowed(held_) - borrowed(bytes);
  held_ = bytes;
}

void MemoryQuota::give_back(u64 size) {
  hold(held_ - size);
  --reservations_;
  returned_.notify_one();
}

}  // namespace weft::nbd
