#include "lib/base/log.h"

#include <cstdio>

namespace weft {
namespace {

std::function<void(Level, std::string_view)>& current_sink() {
  static std::function<void(Level, std::string_view)> sink = [](Level, std::string_view line) {
    (void)std::fprintf(stderr, "%.*s\n", static_cast<int>(line.size()), line.data());
  };
  return sink;
}

}  // namespace

void set_log_sink(std::function<void(Level, std::string_view)> sink) {
  current_sink() = std::move(sink);
}

void log_line(Level level, std::string_view line) { current_sink()(level, line); }

}  // namespace weft
