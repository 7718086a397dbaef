// Small dealings with sysfs, procfs and system programs. All but blocking() may block.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "lib/io/ring.h"

namespace weft::kernel {

// Without its last newline; empty if it cannot be read.
std::string read_text(const std::string& path);
// Returns whether the kernel took the value.
bool write_attribute(const std::string& path, std::string_view value);
// Empty if it is no link.
std::string link_target(const std::string& path);
std::vector<std::string> paths_matching(const std::string& pattern);
// The numbers N of the paths PREFIXN that exist.
std::vector<u32> numbers_after(const std::string& prefix);
std::string last_part(const std::string& path);
std::vector<std::string> split(std::string_view text, char separator);
std::optional<u64> number_in(std::string_view text, int base = 10);
// The value on a line of /proc/self/status.
std::string own_status(std::string_view key);
bool has_capability(int capability);

// Runs a program from the system's folders and returns all that it printed.
std::string output_of(std::vector<std::string> command);
// kUnsupported, with what modprobe printed.
Error missing_driver(std::string_view module, const std::string& complaint);

// Asks `done` every few milliseconds until it agrees, which is returned, or time is up.
bool wait_until(Duration patience, const std::function<bool()>& done);

// Calls `function` on a thread of its own, while this one goes on serving the I/O it may wait for.
template <typename Function, typename... Args>
Task<std::invoke_result_t<Function, Args&...>> blocking(Function function, Args... args) {
  std::optional<std::invoke_result_t<Function, Args&...>> result;
  const std::function<void()> work = [&] { result.emplace(std::invoke(function, args...)); };
  co_await Ring::current().run_blocking(work);
  co_return std::move(*result);
}

}  // namespace weft::kernel
