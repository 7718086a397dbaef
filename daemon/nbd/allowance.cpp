#include "daemon/nbd/allowance.h"

#include <algorithm>
#include <bit>

namespace weft::nbd {
namespace {

u64 borrowed(u64 held) { return held - std::min(held, kReserveSize); }

}  // namespace

Lease::~Lease() {
  if (owner_ != nullptr) owner_->give_back(size_);
}

Task<Lease> Allowance::take(u64 wanted) {
  u64 size = std::bit_ceil(std::clamp(wanted, kBlockSize, kLargestPiece));
  const auto fits = [&] {
    const u64 total = borrowed(held_ + size);
    return leases_ < kMostLeases && total - borrowed(held_) <= pool_->free &&
           total <= 2 * pool_->free;
  };
  while (leases_ != 0 && !fits()) co_await returned_.wait();
  while (!fits()) size /= 2;
  hold(held_ + size);
  ++leases_;
  co_return Lease(*this, size);
}

Task<> Allowance::drain() {
  while (leases_ != 0) co_await returned_.wait();
}

void Allowance::hold(u64 bytes) {
  pool_->free = pool_->free + borrowed(held_) - borrowed(bytes);
  held_ = bytes;
}

void Allowance::give_back(u64 size) {
  hold(held_ - size);
  --leases_;
  returned_.notify_one();
}

}  // namespace weft::nbd
