// Diagnostics. The program chooses where they go; by default, to standard error.
#pragma once

#include <fmt/core.h>

#include <functional>
#include <string_view>
#include <utility>

#include "lib/base/units.h"

namespace weft {

enum class Level : u8 { kInfo, kWarning, kError };

// Call before any thread starts. The sink runs on the thread that logs.
void set_log_sink(std::function<void(Level, std::string_view)> sink);

void log_line(Level level, std::string_view line);

template <typename... Args>
void log(Level level, fmt::format_string<Args...> format, Args&&... args) {
  log_line(level, fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace weft
