// Calling what may block from a coroutine.
#pragma once

#include <functional>
#include <optional>
#include <type_traits>

#include "lib/runtime/ring.h"

namespace weft::kernel {

// Calls `function` on a thread of its own, while this one goes on serving the I/O it may wait for.
template <typename Function, typename... Args>
Task<std::invoke_result_t<Function, Args&...>> blocking(Function function, Args... args) {
  std::optional<std::invoke_result_t<Function, Args&...>> result;
  const std::function<void()> work = [&] { result.emplace(std::invoke(function, args...)); };
  co_await Ring::current().run_blocking(work);
  co_return std::move(*result);
}

}  // namespace weft::kernel
