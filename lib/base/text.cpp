#include "lib/base/text.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>

namespace weft {
namespace {

struct Measure {
  long double number = 0;  // Holds every 64-bit integer exactly.
  std::string unit;
};

std::optional<Measure> split_measure(std::string_view text) {
  text = trim(text);
  if (text.empty() || (text[0] != '.' && (text[0] < '0' || text[0] > '9'))) return std::nullopt;
  Measure measure;
  const char* last = text.data() + text.size();
  const auto [end, error] = std::from_chars(text.data(), last, measure.number);
  if (error != std::errc()) return std::nullopt;
  measure.unit = lower(trim({end, last}));
  return measure;
}

struct TimeUnit {
  std::string_view name;
  double seconds;
};
constexpr std::array<TimeUnit, 7> kTimeUnits{{{"ms", 1e-3},
                                              {"s", 1},
                                              {"m", 60},
                                              {"min", 60},
                                              {"h", 3600},
                                              {"d", 86400},
                                              {"y", 365.25 * 86400}}};

// Three significant digits, without an exponent or trailing zeros.
std::string brief(double number) {
  return number >= 100 ? fmt::format("{:.0f}", number) : fmt::format("{:.3g}", number);
}

}  // namespace

std::string_view trim(std::string_view text) {
  constexpr std::string_view kSpace = " \t\r\n";
  const size_t first = text.find_first_not_of(kSpace);
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(kSpace) - first + 1);
}

std::string lower(std::string_view text) {
  std::string lowered(text);
  for (char& c : lowered) {
    if (c >= 'A' && c <= 'Z') c = static_cast<char>(c - 'A' + 'a');
  }
  return lowered;
}

std::string excerpt(std::string_view text) {
  constexpr size_t kMost = 40;
  std::string shown = "'";
  for (const char c : text.substr(0, kMost)) {
    shown +=
        c >= ' ' && c <= '~' ? std::string(1, c) : fmt::format("\\x{:02x}", static_cast<u8>(c));
  }
  return shown + (text.size() > kMost ? "...'" : "'");
}

Result<u64> parse_size(std::string_view text) {
  const Error bad =
      fail(Errc::kInvalid, "{} is not a size; write one like 64K, 1.5G or 65536", excerpt(text));
  const std::optional<Measure> measure = split_measure(text);
  if (!measure) return bad;
  int shift = 0;
  if (!measure->unit.empty() && measure->unit != "b") {
    const size_t power = std::string_view("kmgtpe").find(measure->unit[0]);
    const std::string rest = measure->unit.substr(1);
    if (power == std::string_view::npos) return bad;
    if (!rest.empty() && rest != "b" && rest != "i" && rest != "ib") return bad;
    shift = 10 * static_cast<int>(power + 1);
  }
  const long double bytes = std::ldexp(measure->number, shift);
  if (bytes >= 0x1p63L) {
    return fail(Errc::kInvalid, "{} is too large; stay below 8E", excerpt(text));
  }
  if (shift == 0 && bytes != std::floor(bytes)) return bad;
  return static_cast<u64>(bytes);
}

Result<double> parse_seconds(std::string_view text) {
  const std::optional<Measure> measure = split_measure(text);
  const auto* unit = kTimeUnits.end();
  if (measure) {
    const std::string name = measure->unit.empty() ? "s" : measure->unit;
    unit = std::ranges::find(kTimeUnits, name, &TimeUnit::name);
  }
  if (!measure || unit == kTimeUnits.end()) {
    return fail(Errc::kInvalid, "{} is not a time; write one like 500ms, 30s, 10m, 2h, 7d or 5y",
                excerpt(text));
  }
  if (measure->number * unit->seconds > 1e9L * kTimeUnits.back().seconds)
    return fail(Errc::kInvalid, "{} is too long; stay within 1e9y", excerpt(text));
  return static_cast<double>(measure->number) * unit->seconds;
}

std::string format_size(u64 bytes) {
  constexpr std::array kUnits{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  auto number = static_cast<double>(bytes);
  size_t unit = 0;
  for (; number >= 1024; ++unit) number /= 1024;
  return fmt::format("{} {}", brief(number), kUnits.at(unit));
}

std::string format_seconds(double seconds) {
  TimeUnit best = kTimeUnits[seconds == 0 ? 1 : 0];
  for (const TimeUnit& unit : kTimeUnits) {
    if (seconds >= unit.seconds) best = unit;
  }
  return fmt::format("{} {}", brief(seconds / best.seconds), best.name);
}

}  // namespace weft
