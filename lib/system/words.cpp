#include "lib/system/words.h"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <numeric>
#include <utility>
#include <vector>

namespace weft {
namespace {

size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : a) {
    size_t diagonal = row[0];
    ++row[0];
    for (size_t j = 1; j < row.size(); ++j) {
      const size_t swapped = diagonal + (letter == b[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({swapped, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

// The bytes of the character that `text` begins with; 0 if it is a control or not UTF-8.
size_t printable_length(std::string_view text) {
  const auto first = static_cast<u8>(text[0]);
  if (first < 0x80) return first >= 0x20 && first != 0x7f ? 1 : 0;
  if (first < 0xc2 || first > 0xf4) return 0;
  const size_t length = size_t{2} + (first >= 0xe0 ? 1 : 0) + (first >= 0xf0 ? 1 : 0);
  if (text.size() < length) return 0;
  u32 point = first & (0x7fU >> length);
  for (const char next : text.substr(1, length - 1)) {
    if ((static_cast<u8>(next) & 0xc0) != 0x80) return 0;
    point = point << 6 | (static_cast<u8>(next) & 0x3f);
  }
  const u32 least = length == 2 ? 0xa0 : 0x800U << (5 * (length - 3));
  const bool surrogate = point >= 0xd800 && point <= 0xdfff;
  return point >= least && point <= 0x10ffff && !surrogate ? length : 0;
}

// Writes what is not printable, and the characters in `also`, as `mark` and two hex digits.
std::string escape(std::string_view text, std::string_view mark, std::string_view also) {
  std::string escaped;
  while (!text.empty()) {
    const size_t length = also.find(text[0]) == std::string_view::npos ? printable_length(text) : 0;
    if (length == 0) escaped += fmt::format("{}{:02x}", mark, static_cast<u8>(text[0]));
    escaped += text.substr(0, length);
    text.remove_prefix(std::max<size_t>(length, 1));
  }
  return escaped;
}

}  // namespace

std::string join(std::span<const std::string> words, std::string_view separator) {
  std::string joined;
  for (const std::string& word : words) {
    if (&word != words.data()) joined += separator;
    joined += word;
  }
  return joined;
}

std::vector<std::string> split(std::string_view text, char separator) {
  std::vector<std::string> parts;
  for (size_t begin = 0; begin < text.size();) {
    const size_t end = std::min(text.find(separator, begin), text.size());
    parts.emplace_back(text.substr(begin, end - begin));
    begin = end + 1;
  }
  return parts;
}

std::optional<u64> number_in(std::string_view text, int base) {
  u64 number = 0;
  if (std::from_chars(text.begin(), text.end(), number, base).ec != std::errc()) return {};
  return number;
}

std::string nearest_word(std::string_view word, std::span<const std::string> candidates) {
  std::string nearest;
  size_t best = 3;
  for (const std::string& candidate : candidates) {
    const bool shuffled = std::ranges::is_permutation(word, candidate) && word != candidate;
    const size_t distance = edit_distance(word, candidate) - (shuffled ? 1 : 0);
    if (distance >= best) continue;
    best = distance;
    nearest = candidate;
  }
  return nearest;
}

std::string printable(std::string_view text) { return escape(text, "\\x", ""); }

std::string percent_encode(std::string_view text) { return escape(text, "%", "%"); }

std::string percent_decode(std::string_view text) {
  std::string decoded;
  while (!text.empty()) {
    u8 byte = 0;
    const bool escaped =
        text[0] == '%' && text.size() >= 3 &&
        std::from_chars(text.data() + 1, text.data() + 3, byte, 16).ptr == text.data() + 3;
    decoded += escaped ? static_cast<char>(byte) : text[0];
    text.remove_prefix(escaped ? 3 : 1);
  }
  return decoded;
}

std::string double_quoted(std::string_view text) {
  std::string quoted = "\"";
  for (const char c : text) {
    if (c == '"' || c == '\\') quoted += '\\';
    quoted += c;
  }
  return quoted + '"';
}

}  // namespace weft
