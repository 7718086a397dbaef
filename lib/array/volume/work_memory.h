// The budget for the bookkeeping and the buffers of all operations on stripes.
//
// 1. An operation is admitted with its bookkeeping. Clients' reads have a quota of their own, so
//    they do not queue behind writes and jobs.
// 2. Its first buffer waits for room. Later ones may use all the slack, since finishing frees
//    memory.
// 3. Beyond the slack, one operation at a time may overdraw. So every operation can finish, and the
//    total stays within the size, the slack and one stripe's buffers.
#pragma once

#include <optional>

#include "lib/runtime/sync.h"

namespace weft {

class WorkMemory {
 public:
  // One operation's part. One that was never admitted counts nothing.
  class Share {
   public:
    Share() = default;
    Share(Share&& other) noexcept { *this = std::move(other); }
    Share& operator=(Share&& other) noexcept;
    ~Share();

    Task<> grow(u64 bytes);

   private:
    friend class WorkMemory;

    WorkMemory* memory_ = nullptr;
    Permit admission_;
    u64 bookkeeping_ = 0;
    u64 buffers_ = 0;
    bool overdraws_ = false;
  };

  // With no share in being.
  void resize(u64 bytes);
  [[nodiscard]] u64 size() const { return size_; }
  [[nodiscard]] u64 read_quota() const { return size_ / 4; }

  Semaphore::Acquire queue(bool client_read, u64 bookkeeping) {
    return (client_read ? reads_ : others_)->acquire(bookkeeping);
  }
  // `admission` is from queue().
  Share admit(Permit admission, u64 bookkeeping);
  // For memory that a job has bounded itself, and holds while it waits for stripes.
  Share charge(u64 bytes) { return admit({}, bytes); }

 private:
  u64 size_ = 0;
  u64 bookkeeping_ = 0;
  u64 buffers_ = 0;
  bool overdrawn_ = false;
  std::optional<Semaphore> reads_;
  std::optional<Semaphore> others_;
  Semaphore line_;  // For first buffers.
  Signal freed_;
};

}  // namespace weft
