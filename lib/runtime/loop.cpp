#include "lib/runtime/loop.h"

#include "lib/base/check.h"

namespace weft {
namespace {

thread_local Loop* current_loop = nullptr;

Detached run_and_mark(Task<> task, bool& done) {
  co_await task;
  done = true;
}

struct Sleep : std::suspend_always {
  explicit Sleep(Duration time) : duration(time) {}
  void await_suspend(std::coroutine_handle<> handle) const {
    Loop& loop = Loop::current();
    loop.call_at(loop.now() + duration, [&loop, handle] { loop.post(handle); });
  }
  Duration duration;
};

}  // namespace

Loop::Loop() {
  WEFT_CHECK(current_loop == nullptr);
  current_loop = this;
}

Loop::~Loop() { current_loop = nullptr; }

Loop& Loop::current() {
  WEFT_CHECK(current_loop != nullptr);
  return *current_loop;
}

Task<> Loop::offload(u64 /*bytes*/, std::function<void()> work) {
  work();
  co_return;
}

void Loop::run(Task<> task) {
  bool done = false;
  run_and_mark(std::move(task), done);
  while (!done) turn();  // NOLINT(bugprone-infinite-loop): the task sets it.
}

void Loop::turn() {
  Instant deadline = timers_.empty() ? Instant::max() : timers_.begin()->first;
  if (!ready_.empty()) deadline = Instant::min();
  poll(deadline);
  if (!timers_.empty()) {
    const Instant time = now();
    while (!timers_.empty() && timers_.begin()->first <= time) {
      timers_.extract(timers_.begin()).mapped()();
    }
  }
  for (size_t count = ready_.size(); count > 0; --count) {
    const std::coroutine_handle<> handle = ready_.front();
    ready_.pop_front();
    handle.resume();
  }
}

Task<> sleep_for(Duration duration) { co_await Sleep(duration); }

}  // namespace weft
