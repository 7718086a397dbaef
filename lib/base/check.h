// Assertions for what the program does wrong. They stay on in release builds.
#pragma once

namespace weft {

[[noreturn]] void check_failed(const char* condition, const char* file, int line);

}  // namespace weft

#define WEFT_CHECK(condition)                        \
  (__builtin_expect(static_cast<bool>(condition), 1) \
       ? void()                                      \
       : ::weft::check_failed(#condition, __FILE__, __LINE__))
