#include "lib/runtime/sync.h"

namespace weft {

void Signal::Waiter::await_suspend(std::coroutine_handle<> handle) {
  handle_ = handle;
  previous_ = signal_->last_;
  signal_->last_ = this;
  if (previous_ != nullptr) {
    previous_->next_ = this;
  } else {
    signal_->first_ = this;
  }
  if (deadline_ == Instant::max()) return;
  timer_ = Loop::current().call_at(deadline_, [this] {
    deadline_ = Instant::max();
    wake();
  });
}

void Signal::Waiter::wake() {
  if (previous_ != nullptr) {
    previous_->next_ = next_;
  } else {
    signal_->first_ = next_;
  }
  if (next_ != nullptr) {
    next_->previous_ = previous_;
  } else {
    signal_->last_ = previous_;
  }
  if (deadline_ != Instant::max()) Loop::current().cancel(timer_);
  Loop::current().post(handle_);
}

bool Semaphore::Acquire::await_ready() {
  if (owner_->first_ != nullptr || owner_->taken_ + units_ > owner_->capacity_) return false;
  owner_->taken_ += units_;
  return true;
}

void Semaphore::Acquire::await_suspend(std::coroutine_handle<> handle) {
  handle_ = handle;
  if (owner_->first_ != nullptr) {
    owner_->last_->next_ = this;
  } else {
    owner_->first_ = this;
  }
  owner_->last_ = this;
}

void Semaphore::give_back(u64 units) {
  taken_ -= units;
  while (first_ != nullptr && taken_ + first_->units_ <= capacity_) {
    taken_ += first_->units_;
    Loop::current().post(first_->handle_);
    first_ = first_->next_;
  }
}

Task<> Group::join(size_t running) {
  while (running_ > running) co_await finished_.wait();
}

Detached Group::run(Task<> task) {
  ++running_;
  co_await task;
  --running_;
  finished_.notify_all();
}

Detached Group::run(Task<Status> task) {
  ++running_;
  status_.merge(co_await task);
  --running_;
  finished_.notify_all();
}

}  // namespace weft
