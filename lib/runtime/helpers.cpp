#include "lib/runtime/helpers.h"

#include <pthread.h>

#include <algorithm>
#include <csignal>

namespace weft {

std::thread start_thread(const char* name, std::function<void()> body) {
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, &before);
  std::thread thread([name, body = std::move(body)] {
    pthread_setname_np(pthread_self(), name);
    body();
  });
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  return thread;
}

void Helpers::resize(size_t count) {
  {
    const std::lock_guard lock(mutex_);
    count_ = count;
  }
  wanted_.notify_all();
  for (; threads_.size() > count; threads_.pop_back()) threads_.back().join();
  for (size_t index = threads_.size(); index < count; ++index) {
    threads_.push_back(start_thread("weft-helper", [this, index] { work(index); }));
  }
  while (count == 0 && run_one()) {
  }
}

void Helpers::add(std::function<void()> job) {
  std::unique_lock lock(mutex_);
  jobs_.push_back(std::move(job));
  wake(lock, 1);
}

bool Helpers::run_one() {
  std::unique_lock lock(mutex_);
  if (jobs_.empty()) return false;
  const std::function<void()> job = std::move(jobs_.front());
  jobs_.pop_front();
  wake(lock, 0);
  job();
  return true;
}

void Helpers::hand_over() {
  std::unique_lock lock(mutex_);
  wake(lock, 0);
}

void Helpers::wake(std::unique_lock<std::mutex>& lock, size_t kept) {
  const size_t wanted = std::min(sleeping_, jobs_.size() - kept);
  lock.unlock();
  for (size_t i = 0; i < wanted; ++i) wanted_.notify_one();
}

void Helpers::work(size_t index) {
  std::unique_lock lock(mutex_);
  while (index < count_) {
    if (jobs_.empty()) {
      ++sleeping_;
      wanted_.wait(lock);
      --sleeping_;
      continue;
    }
    const std::function<void()> job = std::move(jobs_.front());
    jobs_.pop_front();
    lock.unlock();
    job();
    lock.lock();
  }
}

}  // namespace weft
