#include "daemon/worker.h"

#include <condition_variable>
#include <deque>
#include <mutex>

namespace weft {

struct Worker::Queue {
  void serve() {
    std::unique_lock lock(mutex);
    while (true) {
      changed.wait(lock, [this] { return closed || !jobs.empty(); });
      if (closed) return;
      const std::function<void()> job = std::move(jobs.front());
      jobs.pop_front();
      lock.unlock();
      job();
      lock.lock();
      ++done;
      changed.notify_all();
    }
  }

  std::mutex mutex;  // Guards the rest.
  std::condition_variable changed;
  std::deque<std::function<void()>> jobs;
  u64 posted = 0;
  u64 done = 0;
  bool closed = false;
};

Worker::Worker(size_t capacity, Duration grace)
    : capacity_(capacity),
      grace_(grace),
      queue_(std::make_shared<Queue>()),
      thread_([queue = queue_] { queue->serve(); }) {}

Worker::~Worker() {
  const bool idle = drain();
  {
    const std::lock_guard lock(queue_->mutex);
    queue_->closed = true;
  }
  queue_->changed.notify_all();
  idle ? thread_.join() : thread_.detach();
}

bool Worker::post(std::function<void()> job) {
  const std::lock_guard lock(queue_->mutex);
  if (queue_->jobs.size() >= capacity_) return false;
  queue_->jobs.push_back(std::move(job));
  ++queue_->posted;
  queue_->changed.notify_all();
  return true;
}

bool Worker::drain() {
  std::unique_lock lock(queue_->mutex);
  const u64 wanted = queue_->posted;
  return queue_->changed.wait_for(lock, grace_, [&] { return queue_->done >= wanted; });
}

}  // namespace weft
