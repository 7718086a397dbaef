// A thread for jobs that may block, which nobody else must wait for.
#pragma once

#include <functional>
#include <memory>
#include <thread>

#include "lib/base/units.h"

namespace weft {

class Worker {
 public:
  // At the end it has `grace` to finish its jobs, and is then left to itself. So a job must
  // own what it uses.
  Worker(size_t capacity, Duration grace);
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  ~Worker();

  // From any thread. Jobs run in order. False, and dropped, if `capacity` others are waiting.
  bool post(std::function<void()> job);
  // Blocks until the jobs posted so far are done, or for `grace`. Returns whether they are.
  bool drain();

 private:
  struct Queue;

  size_t capacity_;
  Duration grace_;
  std::shared_ptr<Queue> queue_;
  std::thread thread_;
};

}  // namespace weft
