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
inline constexpr u32 kMostReservations = 256;  // Of one connection.

struct Pool {
  u64 free = kPoolSize;
};

class MemoryQuota;

// The right to a Buffer of size() bytes.
class Reservation {
 public:
  Reservation() = default;
  Reservation(MemoryQuota& owner, u64 size) : owner_(&owner), size_(size) {}
  Reservation(Reservation&& other) noexcept { *this = std::move(other); }
  Reservation& operator=(Reservation&& other) noexcept {
    std::swap(owner_, other.owner_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Reservation();

  [[nodiscard]] u64 size() const { return size_; }

 private:
  MemoryQuota* owner_ = nullptr;
  u64 size_ = 0;
};

// One connection's share. One coroutine at a time may wait on it.
class MemoryQuota {
 public:
  explicit MemoryQuota(Pool& pool) : pool_(&pool) {}
  MemoryQuota(const MemoryQuota&) = delete;
  MemoryQuota& operator=(const MemoryQuota&) = delete;
  ~MemoryQuota() { WEFT_CHECK(reservations_ == 0); }

  // A power of two, of at least a block. If it is less than `wanted`, it is at least the reserve.
  Task<Reservation> take(u64 wanted);
  // Waits until every reservation has ended.
  Task<> drain();

 private:
  friend class Reservation;
  void hold(u64 bytes);
  void give_back(u64 size);

  Pool* pool_;
  u64 held_ = 0;
  u32 reservations_ = 0;
  Signal returned_;
};

}  // namespace weft::nbd
