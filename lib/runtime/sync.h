// Waiting between the coroutines of one loop. Nothing here is thread-safe.
#pragma once

#include <coroutine>
#include <utility>

#include "lib/base/check.h"
#include "lib/base/result.h"
#include "lib/runtime/loop.h"
#include "lib/runtime/task.h"

namespace weft {

// A condition variable: `while (!condition) co_await signal.wait();`. Waiters wake in order.
class Signal {
 public:
  class Waiter : public std::suspend_always {
   public:
    Waiter(Signal& signal, Instant deadline) : signal_(&signal), deadline_(deadline) {}
    void await_suspend(std::coroutine_handle<> handle);

   private:
    friend class Signal;
    void wake();

    Signal* signal_;
    Instant deadline_;
    std::coroutine_handle<> handle_;
    Loop::Timers::iterator timer_;
    Waiter* previous_ = nullptr;
    Waiter* next_ = nullptr;
  };

  Signal() = default;
  Signal(const Signal&) = delete;
  Signal& operator=(const Signal&) = delete;
  ~Signal() { WEFT_CHECK(first_ == nullptr); }

  Waiter wait() { return {*this, Instant::max()}; }
  // Also wakes at `deadline`.
  Waiter wait_until(Instant deadline) { return {*this, deadline}; }
  Waiter wait_for(Duration duration) { return {*this, now() + duration}; }

  void notify_one() {
    if (first_ != nullptr) first_->wake();
  }
  void notify_all() {
    while (first_ != nullptr) first_->wake();
  }
  [[nodiscard]] bool has_waiters() const { return first_ != nullptr; }

 private:
  Waiter* first_ = nullptr;
  Waiter* last_ = nullptr;
};

// Units handed out in order of asking. With one unit it is a mutex; taking one or all of many
// makes it a shared lock.
class Semaphore {
 public:
  class [[nodiscard]] Permit {
   public:
    Permit() = default;
    Permit(Semaphore& owner, u64 units) : owner_(&owner), units_(units) {}
    Permit(Permit&& other) noexcept { *this = std::move(other); }
    Permit& operator=(Permit&& other) noexcept {
      std::swap(owner_, other.owner_);
      std::swap(units_, other.units_);
      return *this;
    }
    ~Permit() { release(); }
    void release() {
      if (owner_ != nullptr) owner_->give_back(units_);
      owner_ = nullptr;
    }

   private:
    Semaphore* owner_ = nullptr;
    u64 units_ = 0;
  };

  class Acquire {
   public:
    Acquire(Semaphore& owner, u64 units) : owner_(&owner), units_(units) {}
    bool await_ready();
    void await_suspend(std::coroutine_handle<> handle);
    Permit await_resume() { return {*owner_, units_}; }

   private:
    friend class Semaphore;
    Semaphore* owner_;
    u64 units_;
    std::coroutine_handle<> handle_;
    Acquire* next_ = nullptr;
  };

  explicit Semaphore(u64 capacity = 1) : capacity_(capacity) {}
  Semaphore(const Semaphore&) = delete;
  Semaphore& operator=(const Semaphore&) = delete;
  ~Semaphore() { WEFT_CHECK(idle()); }

  // More units than there are count as all of them.
  Acquire acquire(u64 units = 1) { return {*this, units < capacity_ ? units : capacity_}; }
  Acquire acquire_all() { return {*this, capacity_}; }
  [[nodiscard]] bool would_block() const { return taken_ == capacity_ || first_ != nullptr; }
  [[nodiscard]] bool idle() const { return taken_ == 0 && first_ == nullptr; }

 private:
  void give_back(u64 units);

  u64 capacity_;
  u64 taken_ = 0;
  Acquire* first_ = nullptr;
  Acquire* last_ = nullptr;
};

using Permit = Semaphore::Permit;

// Tasks that run side by side. Each starts at once; all must be joined before the group ends.
class Group {
 public:
  Group() = default;
  Group(const Group&) = delete;
  Group& operator=(const Group&) = delete;
  ~Group() { WEFT_CHECK(running_ == 0); }

  void spawn(Task<> task) { run(std::move(task)); }
  void spawn(Task<Status> task) { run(std::move(task)); }
  // Waits until at most `running` tasks are left.
  Task<> join(size_t running = 0);

  [[nodiscard]] size_t running() const { return running_; }
  // The first error that a task has returned.
  [[nodiscard]] const Status& status() const { return status_; }

 private:
  Detached run(Task<> task);
  Detached run(Task<Status> task);

  size_t running_ = 0;
  Status status_;
  Signal finished_;
};

}  // namespace weft
