// Task<T>: a coroutine that starts when it is awaited, and is awaited at most once.
//
// A task that finishes without suspending returns to its caller like a function, so a loop of
// them uses constant stack in every build. Tasks never throw and are never destroyed midway.
//
// GCC 12 miscompiles some temporaries inside a co_await expression. Name lambdas and braced
// aggregates first, and keep co_await out of ?:, && and ||.
#pragma once

#include <coroutine>
#include <cstddef>
#include <exception>
#include <optional>
#include <type_traits>
#include <utility>

namespace weft {
namespace detail {

// Frames are recycled on their thread, by size.
struct PooledFrame {
  static void* operator new(std::size_t size);  // NOLINT(misc-new-delete-overloads)
  static void operator delete(void* frame, std::size_t size);
};

struct PromiseBase : PooledFrame {
  struct Finish : std::suspend_always {
    std::coroutine_handle<> waiter;
    [[nodiscard]] std::coroutine_handle<> await_suspend(
        std::coroutine_handle<> /*self*/) const noexcept {
      return waiter;
    }
  };

  static std::suspend_always initial_suspend() noexcept { return {}; }
  [[nodiscard]] Finish final_suspend() const noexcept { return {{}, waiter}; }
  static void unhandled_exception() noexcept { std::terminate(); }

  std::coroutine_handle<> waiter = std::noop_coroutine();
};

template <typename T>
struct Promise : PromiseBase {
  void return_value(T returned) { value.emplace(std::move(returned)); }
  T take() { return std::move(*value); }  // NOLINT(bugprone-unchecked-optional-access)
  std::optional<T> value;
};

template <>
struct Promise<void> : PromiseBase {
  static void return_void() {}
  static void take() {}
};

}  // namespace detail

template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct TaskPromise : detail::Promise<T> {
    Task get_return_object() { return Task(Handle::from_promise(*this)); }
  };
  using promise_type = TaskPromise;

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  Task& operator=(Task&& other) noexcept {
    std::swap(handle_, other.handle_);
    return *this;
  }
  ~Task() {
    if (handle_) handle_.destroy();
  }

  [[nodiscard]] bool await_ready() const noexcept { return false; }
  bool await_suspend(std::coroutine_handle<> waiter) {
    handle_.resume();
    if (handle_.done()) return false;
    handle_.promise().waiter = waiter;
    return true;
  }
  T await_resume() { return handle_.promise().take(); }

 private:
  using Handle = std::coroutine_handle<promise_type>;
  explicit Task(Handle handle) : handle_(handle) {}

  Handle handle_;
};

// The return type of a coroutine that starts at once and frees itself. Prefer Group::spawn.
struct Detached {
  struct DetachedPromise : detail::PooledFrame {
    static Detached get_return_object() noexcept { return {}; }
    static std::suspend_never initial_suspend() noexcept { return {}; }
    static std::suspend_never final_suspend() noexcept { return {}; }
    static void return_void() noexcept {}
    static void unhandled_exception() noexcept { std::terminate(); }
  };
  using promise_type = DetachedPromise;
};

}  // namespace weft
