// The real loop: io_uring, the system's clocks, and helper threads.
#pragma once

#include <liburing.h>

#include <array>
#include <coroutine>
#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include "lib/base/result.h"
#include "lib/runtime/fd.h"
#include "lib/runtime/helpers.h"
#include "lib/runtime/loop.h"

namespace weft {

// One io_uring request at a time, of any kind:
//
//     RingRequest request;
//     io_uring_prep_recv(request.sqe(), ...);
//     const int result = co_await request;  // As a system call returns, but -errno on failure.
//
// Requests made in one turn of the loop reach the kernel together. Any number may be in flight.
class RingRequest {
 public:
  RingRequest() = default;
  RingRequest(const RingRequest&) = delete;
  RingRequest& operator=(const RingRequest&) = delete;
  ~RingRequest() { WEFT_CHECK(!in_flight_); }

  // A cleared entry to fill in, 128 bytes long for the sake of URING_CMD.
  io_uring_sqe* sqe() {
    entry_ = {};
    return reinterpret_cast<io_uring_sqe*>(entry_.data());
  }
  // Asks the kernel to end the request in flight, if any, which may still succeed.
  void interrupt();
  // The same, and every later await gives -ECANCELED at once.
  void cancel() {
    cancelled_ = true;
    interrupt();
  }
  [[nodiscard]] bool cancelled() const { return cancelled_; }

  struct Awaiter {
    [[nodiscard]] bool await_ready() const {
      request->result_ = -ECANCELED;
      return request->cancelled_;
    }
    void await_suspend(std::coroutine_handle<> handle) const { request->start(handle); }
    int await_resume() const { return request->result_; }
    RingRequest* request;
  };
  Awaiter operator co_await() { return {this}; }

 private:
  friend class Ring;
  void start(std::coroutine_handle<> waiter);

  alignas(io_uring_sqe) std::array<u8, 2 * sizeof(io_uring_sqe)> entry_{};
  std::coroutine_handle<> waiter_;
  int result_ = 0;
  bool in_flight_ = false;
  bool cancelled_ = false;
};

// Made, used and destroyed on one thread, and useless after a fork.
class Ring final : public Loop {
 public:
  // Fails with the remedy if io_uring is missing or forbidden.
  static Result<std::unique_ptr<Ring>> create();
  ~Ring() override;

  // This thread's loop, which must be a Ring.
  static Ring& current();

  [[nodiscard]] Instant now() const override;
  [[nodiscard]] u64 wall_clock() const override;
  u64 random() override;
  Task<> offload(u64 bytes, std::function<void()> work) override;

  // How many threads work, this one included. It starts at 1 and may change at any time.
  void set_threads(u32 threads);
  [[nodiscard]] u32 threads() const { return static_cast<u32>(helpers_.size()) + 1; }

  // Runs `call` on the loop's thread, after those sent before it. This is the one function that
  // other threads may use; they must have returned from it before the ring is destroyed.
  void send(std::function<void()> call);

  // If a few requests wait for the end of the turn, passes them on now, so that the disks work
  // while the rest are prepared.
  void submit_backlog();
  // Whether direct I/O may name this memory as fixed buffer 0, which saves pinning it each time.
  bool is_registered(const iovec& part);

  // Runs `work`, which may block for long, on a thread of its own.
  Task<> run_blocking(std::function<void()> work);
  // The same, but false if `work` has not ended once `too_late` says so. It is then left to itself,
  // so it must own all that it uses.
  Task<bool> run_blocking_until(std::function<bool()> too_late, std::function<void()> work);

 private:
  friend class RingRequest;
  struct WorkItem;

  Ring(const io_uring& ring, Fd doorbell);

  void poll(Instant deadline) override;
  io_uring_sqe* next_sqe();
  void watch_doorbell();
  void submit();
  void sleep_until(Instant deadline);
  // Each returns whether it found anything.
  bool reap();
  bool run_sent();
  WorkItem* take_bundle();
  void run_elsewhere(const WorkItem* first);

  io_uring ring_;
  Fd doorbell_;  // An eventfd.
  bool doorbell_watched_ = false;
  u64 bytes_this_turn_ = 0;     // Of work that offload() did without leaving the loop.
  WorkItem* bundle_ = nullptr;  // Small items of this turn, which will go to one thread together.
  WorkItem* last_in_bundle_ = nullptr;
  u64 bundle_bytes_ = 0;
  std::optional<Bytes> registered_;

  std::mutex mutex_;  // Guards the next two.
  std::vector<std::function<void()>> sent_;
  bool asleep_ = false;

  std::vector<std::function<void()>> running_;
  Helpers helpers_;
};

}  // namespace weft
