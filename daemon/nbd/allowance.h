// The bound on the memory that requests hold, from arrival until their replies have left.
//
// Each connection has a small reserve of its own, and borrows the rest from a pool that all share.
// 1. A connection waits only for its own requests. One that holds nothing always gets something,
//    so clients that stall can slow the others but never stop them.
// 2. A connection borrows at most twice what is left in the pool, so busy ones tend to equal
//    shares and a stalled one leaves a third.
#pragma once

#include "lib/runtime/sync.h"

namespace weft::nbd {

inline constexpr u64 kPoolSize = 10 * kMiB;
inline constexpr u64 kReserveSize = 32 * kKiB;
inline constexpr u64 kLargestPiece = 2 * kMiB;
inline constexpr u32 kMostLeases = 256;  // Of one connection.

struct Pool {
  u64 free = kPoolSize;
};

class Allowance;

// The right to a Buffer of size() bytes.
class Lease {
 public:
  Lease() = default;
  Lease(Allowance& owner, u64 size) : owner_(&owner), size_(size) {}
  Lease(Lease&& other) noexcept { *this = std::move(other); }
  Lease& operator=(Lease&& other) noexcept {
    std::swap(owner_, other.owner_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Lease();

  [[nodiscard]] u64 size() const { return size_; }

 private:
  Allowance* owner_ = nullptr;
  u64 size_ = 0;
};

// One connection's share. One coroutine at a time may wait on it.
class Allowance {
 public:
  explicit Allowance(Pool& pool) : pool_(&pool) {}
  Allowance(const Allowance&) = delete;
  Allowance& operator=(const Allowance&) = delete;
  ~Allowance() { WEFT_CHECK(leases_ == 0); }

  // A power of two, of at least a block. If it is less than `wanted`, it is at least the reserve.
  Task<Lease> take(u64 wanted);
  // Waits until every lease has ended.
  Task<> drain();

 private:
  friend class Lease;
  void hold(u64 bytes);
  void give_back(u64 size);

  Pool* pool_;
  u64 held_ = 0;
  u32 leases_ = 0;
  Signal returned_;
};

}  // namespace weft::nbd
