#include "tools/weft/console.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdio>

#include "lib/admin/instance.h"
#include "lib/system/words.h"
#include "tools/weft/geometry_flags.h"

namespace weft {
namespace {

size_t characters(std::string_view text) {
  return std::ranges::count_if(text, [](char c) { return (static_cast<u8>(c) & 0xc0) != 0x80; });
}

}  // namespace

void print(std::string_view text) {
  (void)std::fwrite(text.data(), 1, text.size(), stdout);
  (void)std::fflush(stdout);
}

void complain(std::string_view line) {
  (void)std::fprintf(stderr, "weft: %s\n", printable(line).c_str());
}

void warn(std::string_view line) { complain(fmt::format("warning: {}", line)); }

bool wants_colour() {
  return isatty(STDOUT_FILENO) == 1 && environment("NO_COLOR").empty() &&
         environment("TERM") != "dumb";
}

std::string toned(std::string_view text, Tone tone) {
  constexpr std::array kColours{32, 33, 31};
  if (!wants_colour()) return std::string(text);
  return fmt::format("\x1b[1;{}m{}\x1b[0m", kColours.at(static_cast<size_t>(tone)), text);
}

std::string table(const std::vector<TableRow>& rows, std::string_view indent) {
  std::vector<size_t> widths;
  for (const TableRow& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    for (size_t i = 0; i < row.size(); ++i) {
      widths[i] = std::max(widths[i], characters(printable(row[i])));
    }
  }
  std::string text;
  for (const TableRow& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      const std::string cell = printable(row[i]);
      text.append(i == 0 ? indent : "  ").append(cell);
      if (i + 1 < row.size()) text.append(widths[i] - characters(cell), ' ');
    }
    text += '\n';
  }
  return text;
}

std::string describe_tolerance(u32 count, std::string_view noun) {
  return count == 0 ? fmt::format("no {}", noun) : "any " + counted(count, noun);
}

}  // namespace weft
