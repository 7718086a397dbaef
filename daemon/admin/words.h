// People's text, made safe for the place it goes to.
#pragma once

#include <span>
#include <string>
#include <string_view>

#include "lib/base/units.h"

namespace weft {

std::string join(std::span<const std::string> words, std::string_view separator);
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
