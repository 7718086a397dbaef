// A thread's event loop, and the seam for time, randomness and helper threads.
// Ring is the real one; the simulator has its own.
#pragma once

#include <coroutine>
#include <deque>
#include <functional>
#include <map>
#include <optional>

#include "lib/base/units.h"
#include "lib/runtime/task.h"

namespace weft {

// Time since some moment before the loop began. It never goes back.
using Instant = Duration;

class Loop {
 public:
  using Timers = std::multimap<Instant, std::function<void()>>;

  // A thread has at most one loop at a time.
  Loop();
  Loop(const Loop&) = delete;
  Loop& operator=(const Loop&) = delete;
  virtual ~Loop();

  static Loop& current();

  [[nodiscard]] virtual Instant now() const = 0;
  // Seconds since 1970, for people to read. Nothing is ordered by it.
  [[nodiscard]] virtual u64 wall_clock() const = 0;
  // Unpredictable on the real loop.
  virtual u64 random() = 0;
  // Runs `work`, which touches about `bytes` of memory and nothing that this thread uses
  // meanwhile, on a helper thread if that pays, and otherwise here.
  virtual Task<> offload(u64 bytes, std::function<void()> work);

  // Resumes `handle` soon, after those posted before it.
  void post(std::coroutine_handle<> handle) { ready_.push_back(handle); }
  Timers::iterator call_at(Instant when, std::function<void()> call) {
    return timers_.emplace(when, std::move(call));
  }
  // `timer` must not have fired.
  void cancel(Timers::iterator timer) { timers_.erase(timer); }

  // Turns the loop until `task` is done.
  void run(Task<> task);
  template <typename T>
  T run(Task<T> task) {
    std::optional<T> result;
    run(store_result(std::move(task), result));
    return std::move(*result);  // NOLINT(bugprone-unchecked-optional-access)
  }

 protected:
  // Submits I/O and posts what has completed. With nothing to post, blocks until there is or until
  // `deadline`, which is Instant::max() for none and Instant::min() if it must not block.
  virtual void poll(Instant deadline) = 0;

 private:
  template <typename T>
  static Task<> store_result(Task<T> task, std::optional<T>& result) {
    result.emplace(co_await task);
  }
  void turn();

  std::deque<std::coroutine_handle<>> ready_;
  Timers timers_;
};

inline Instant now() { return Loop::current().now(); }

Task<> sleep_for(Duration duration);
struct Yield : std::suspend_always {
  static void await_suspend(std::coroutine_handle<> handle) { Loop::current().post(handle); }
};

// Lets everything else that is ready run, and I/O complete.
[[nodiscard]] inline Yield yield() { return {}; }

}  // namespace weft
