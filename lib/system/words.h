// Text taken apart, put together, and made safe for the place it goes to.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/units.h"

namespace weft {

std::string join(std::span<const std::string> words, std::string_view separator);
// A separator at the very end begins no further part.
std::vector<std::string> split(std::string_view text, char separator);
// The number that `text` begins with.
std::optional<u64> number_in(std::string_view text, int base = 10);
// The candidate that is at most two keystrokes from `word`, or nothing.
std::string nearest_word(std::string_view word, std::span<const std::string> candidates);

// Valid UTF-8 on one line: control characters and stray bytes become \xNN.
std::string printable(std::string_view text);

// Like printable(), but with %NN, and reversible.
std::string percent_encode(std::string_view text);
std::string percent_decode(std::string_view text);

// In double quotes, as both TOML and Prometheus read them. `text` must be printable.
std::string double_quoted(std::string_view text);

}  // namespace weft
