// The threads that take bulk work off a loop.
#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "lib/base/units.h"

namespace weft {

// Starts a thread that takes no signals.
std::thread start_thread(const char* name, std::function<void()> body);

// A queue that its owner works on too. Waking a thread costs about as much as a small job, so a
// lone job wakes nobody until the owner knows that it has something else to do.
// Only the owning thread calls these functions.
class Helpers {
 public:
  Helpers() = default;
  Helpers(const Helpers&) = delete;
  Helpers& operator=(const Helpers&) = delete;
  ~Helpers() { resize(0); }

  [[nodiscard]] size_t size() const { return threads_.size(); }
  // Waits for the threads that leave. With none left, it finishes the queue itself.
  void resize(size_t count);

  void add(std::function<void()> job);
  // Runs the oldest waiting job here. False if there was none.
  bool run_one();
  // Leaves every waiting job to the helpers.
  void hand_over();

 private:
  void work(size_t index);
  // Wakes helpers for all but `kept` of the waiting jobs, and unlocks.
  void wake(std::unique_lock<std::mutex>& lock, size_t kept);

  std::vector<std::thread> threads_;
  std::mutex mutex_;  // Guards what follows.
  std::condition_variable wanted_;
  std::deque<std::function<void()>> jobs_;
  size_t count_ = 0;
  size_t sleeping_ = 0;
};

}  // namespace weft
