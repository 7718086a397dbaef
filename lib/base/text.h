// Words, sizes and times as people type and read them.
#pragma once

#include <string>
#include <string_view>

#include "lib/base/result.h"
#include "lib/base/units.h"

namespace weft {

std::string_view trim(std::string_view text);
std::string lower(std::string_view text);
// A user's text for an error message: in quotes, on one line, cut short, odd bytes as \xNN.
std::string excerpt(std::string_view text);

// Binary and forgiving: "64K", "64k", "64KiB", "64 KB", "1.5G", "65536".
Result<u64> parse_size(std::string_view text);
// A number and one of ms, s, m, h, d, y; a bare number is seconds.
Result<double> parse_seconds(std::string_view text);

std::string format_size(u64 bytes);          // "1.5 GiB"
std::string format_seconds(double seconds);  // "2.5 h"

}  // namespace weft
