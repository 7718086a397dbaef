// The budget for the buffers of all operations.
#pragma once

#include "lib/io/sync.h"

namespace weft {

class WorkMemory {
 public:
  // One operation's part. Only its first request waits: an operation that has begun must be able
  // to finish, and what it overdraws holds up those that have not.
  class Share {
   public:
    explicit Share(WorkMemory& memory) : memory_(memory) {}
    Share(const Share&) = delete;
    Share& operator=(const Share&) = delete;
    ~Share() {
      memory_.used_ -= bytes_;
      if (bytes_ > 0) memory_.freed_.notify_all();
    }

    Task<> grow(u64 bytes) {
      if (bytes_ == 0) {
        const Permit first_in_line = co_await memory_.line_.acquire();
        while (memory_.used_ > 0 && memory_.used_ + bytes > memory_.size)
          co_await memory_.freed_.wait();
      }
      bytes_ += bytes;
      memory_.used_ += bytes;
    }

   private:
    WorkMemory& memory_;
    u64 bytes_ = 0;
  };

  u64 size = 0;

 private:
  u64 used_ = 0;
  Semaphore line_;
  Signal freed_;
};

}  // namespace weft
