// Text for people. Whatever passes through here is made safe for a terminal.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/base/units.h"

namespace weft {

// Writes to standard output as it is, and flushes.
void print(std::string_view text);
// One line on standard error.
void complain(std::string_view line);
void warn(std::string_view line);

bool wants_colour();
enum class Tone : u8 { kGood, kBad, kAlarming };
// In colour, if that is wanted.
std::string toned(std::string_view text, Tone tone);

using TableRow = std::vector<std::string>;
// In aligned columns.
std::string table(const std::vector<TableRow>& rows, std::string_view indent = "  ");
// For a cell that may be empty.
inline std::string or_dash(const std::string& text) { return text.empty() ? "-" : text; }

// "any 2 members", "no member".
std::string describe_tolerance(u32 count, std::string_view noun);

}  // namespace weft
