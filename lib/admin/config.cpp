#include "lib/admin/config.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>
#include <cmath>

#include "lib/base/text.h"
#include "lib/io/uri.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr u32 kMaxThreads = 64;
constexpr size_t kMaxAddressLength = 254;
constexpr double kMaxSeconds = 100 * 365.25 * 86400;

Result<u32> parse_count(std::string_view text, u32 least, u32 most) {
  u32 count = 0;
  const char* last = text.data() + text.size();
  const auto [end, error] = std::from_chars(text.data(), last, count);
  if (error == std::errc() && end == last && count >= least && count <= most) return count;
  return fail(Errc::kInvalid, "'{}' is not a whole number from {} to {}", text, least, most);
}

// Each kind of value has read(), and show() to undo it exactly.

struct Switch {
  static Result<bool> read(std::string_view text) {
    const std::string word = lower(text);
    if (word == "on" || word == "true" || word == "yes" || word == "1") return true;
    if (word == "off" || word == "false" || word == "no" || word == "0") return false;
    return fail(Errc::kInvalid, "'{}' is neither on nor off", text);
  }
  static std::string show(bool on) { return on ? "on" : "off"; }
};

template <u32 LeastMilliseconds>
struct Time {
  static Result<Duration> read(std::string_view text) {
    const Result<double> seconds = parse_seconds(text);
    WEFT_TRY(seconds);
    if (*seconds * 1000 < LeastMilliseconds || *seconds > kMaxSeconds) {
      return fail(Errc::kInvalid, "'{}' is out of range; write a time from {}ms to 100y", text,
                  LeastMilliseconds);
    }
    return Duration(std::chrono::milliseconds(std::llround(*seconds * 1000)));
  }
  static std::string show(Duration time) {
    const auto count = std::chrono::duration_cast<std::chrono::milliseconds>(time).count();
    if (count % 1000 != 0) return fmt::format("{}ms", count);
    if (count % 60'000 != 0 || count == 0) return fmt::format("{}s", count / 1000);
    if (count % 3'600'000 != 0) return fmt::format("{}m", count / 60'000);
    return fmt::format("{}h", count / 3'600'000);
  }
};

struct Size {
  static std::string show(u64 bytes) {
    std::string unit;
    for (const char next : std::string_view("KMGT")) {
      if (bytes == 0 || bytes % kKiB != 0) break;
      bytes /= kKiB;
      unit = next;
    }
    return fmt::format("{}{}", bytes, unit);
  }
};

struct CacheSize : Size {
  static Result<u64> read(std::string_view text) {
    Result<u64> bytes = parse_size(text);
    if (!bytes || (*bytes >= kMinCacheSize && *bytes <= kTiB)) return bytes;
    return fail(Errc::kInvalid, "'{}' is out of range; write a size from {} to 1T, or auto", text,
                show(kMinCacheSize));
  }
};

struct Rate : Size {
  static Result<u64> read(std::string_view text) {
    const std::string word = lower(text);
    if (word == "off" || word == "none" || word == "unlimited") return u64{0};
    if (word.ends_with("/s")) text.remove_suffix(2);
    return parse_size(text);
  }
};

template <u32 Least, u32 Most>
struct Count {
  static Result<u32> read(std::string_view text) { return parse_count(text, Least, Most); }
  static std::string show(u32 count) { return std::to_string(count); }
};

// Zero turns it off, and may be written so.
template <typename Kind>
struct OrOff : Kind {
  static auto read(std::string_view text) {
    const std::string word = lower(text);
    return Kind::read(word == "off" || word == "never" ? "0" : text);
  }
};

struct ProbeInterval : Time<0> {
  static Result<Duration> read(std::string_view text) {
    Result<Duration> time = Time<0>::read(text);
    if (!time || *time == Duration() || *time >= std::chrono::seconds(1)) return time;
    return fail(Errc::kInvalid, "'{}' is out of range; write a time from 1s, or off", text);
  }
};

struct Threads {
  static Result<u32> read(std::string_view text) {
    if (lower(text) == "auto") return u32{0};
    return parse_count(text, 1, kMaxThreads);
  }
  static std::string show(u32 count) { return count == 0 ? "auto" : std::to_string(count); }
};

struct Text {
  static std::string show(const std::string& text) { return text; }
};

struct Path : Text {
  static Result<std::string> read(std::string_view text) {
    if (text.empty() || text.starts_with('/')) return std::string(text);
    return fail(Errc::kInvalid, "'{}' is not an absolute path; begin it with /", text);
  }
};

struct Address : Text {
  static Result<std::string> read(std::string_view text) {
    if (text.empty() || lower(text) == "off") return std::string();
    std::string host;
    std::string port;
    WEFT_TRY(split_host(text, host, port));
    if (!port.empty()) return lower(text);
    return fail(Errc::kInvalid, "'{}' has no port; write HOST:PORT, like 127.0.0.1:10809", text);
  }
};

// Only what no mailer takes for an option, a header, a file or a program.
struct Recipients : Text {
  static bool is_address(std::string_view word) {
    const auto is_alphanumeric = [](char c) { return std::isalnum(static_cast<u8>(c)) != 0; };
    const auto fits = [&](char c) {
      return is_alphanumeric(c) || std::string_view("@.-_+='").find(c) != std::string_view::npos;
    };
    return !word.empty() && word.size() <= kMaxAddressLength && std::ranges::all_of(word, fits) &&
           (is_alphanumeric(word.front()) || word.front() == '_') && word.back() != '@' &&
           std::ranges::count(word, '@') <= 1;
  }
  static Result<std::string> read(std::string_view text) {
    if (text.empty() || lower(text) == "off") return std::string();
    std::vector<std::string> addresses;
    for (const std::string& word : split(text, ',')) {
      if (is_address(addresses.emplace_back(trim(word)))) continue;
      return fail(Errc::kInvalid,
                  "{} is not a mail address; write USER or USER@DOMAIN, and commas between several",
                  excerpt(addresses.back()));
    }
    return join(addresses, ",");
  }
};

struct DriverName : Text {
  static Result<std::string> read(std::string_view text) {
    std::string word = lower(text);
    if (word == "auto" || word == "nbd" || word == "ublk") return word;
    if (const Result<bool> on = Switch::read(text)) return std::string(*on ? "auto" : "off");
    return fail(Errc::kInvalid, "'{}' is not one of off, auto, nbd, ublk", text);
  }
};

template <typename Enum, const auto& Names>
struct Choice {
  static Result<Enum> read(std::string_view text) {
    const auto* found = std::ranges::find(Names, lower(text));
    if (found != Names.end()) return static_cast<Enum>(found - Names.begin());
    const std::vector<std::string> names(Names.begin(), Names.end());
    return fail(Errc::kInvalid, "'{}' is not one of {}", text, join(names, ", "));
  }
  static std::string show(Enum value) { return std::string(Names.at(static_cast<size_t>(value))); }
};

template <typename T>
auto& field(auto& config, T Config::* member) {
  return config.*member;
}
template <typename T>
auto& field(auto& config, T Settings::* member) {
  return config.array.*member;
}

template <typename Kind, auto Member>
constexpr Setting setting(std::string_view key, bool live) {
  return {key, live,
          [](Config& config, std::string_view value) -> Status {
            auto parsed = Kind::read(value);
            WEFT_TRY(parsed);
            field(config, Member) = *std::move(parsed);
            return {};
          },
          [](const Config& config) { return Kind::show(field(config, Member)); }};
}

// "auto" leaves the choice to the program, so there is always a size to show.
Status set_cache_size(Config& config, std::string_view value) {
  const bool automatic = lower(value) == "auto";
  const Result<u64> size = automatic ? config.array.cache_size : CacheSize::read(value);
  WEFT_TRY(size);
  config.array.cache_size = *size;
  config.cache_size_set = !automatic;
  return {};
}

constexpr bool kLive = true;
constexpr bool kAtStart = false;
constexpr std::array kSettings{
    setting<Switch, &Settings::auto_rebuild>("auto-rebuild", kLive),
    setting<Time<0>, &Settings::rebuild_delay>("rebuild-delay", kLive),
    setting<Rate, &Settings::job_rate>("job-rate", kLive),
    Setting{"cache-size", kLive, set_cache_size,
            [](const Config& config) { return Size::show(config.array.cache_size); }},
    setting<Threads, &Config::threads>("threads", kLive),
    setting<Choice<Strategy, kStrategyNames>, &Settings::strategy>("strategy", kLive),
    setting<Choice<Objective, kObjectiveNames>, &Settings::objective>("objective", kLive),
    setting<Count<0, 1024>, &Settings::window>("window", kLive),
    setting<Time<100>, &Settings::member_timeout>("member-timeout", kLive),
    setting<OrOff<ProbeInterval>, &Settings::probe_interval>("probe-interval", kLive),
    setting<OrOff<Count<0, 1'000'000>>, &Settings::error_limit>("error-limit", kLive),
    setting<Time<1000>, &Settings::error_window>("error-window", kLive),
    setting<OrOff<Time<0>>, &Settings::slow_limit>("slow-limit", kLive),
    setting<Time<1000>, &Settings::slow_time>("slow-time", kLive),
    setting<Switch, &Settings::discard>("discard", kLive),
    setting<Path, &Config::event_program>("event-program", kLive),
    setting<Recipients, &Config::mail>("mail", kLive),
    setting<Address, &Config::metrics>("metrics", kAtStart),
    setting<Time<0>, &Config::member_wait>("member-wait", kAtStart),
    setting<Switch, &Config::shared_members>("shared-members", kAtStart),
    setting<DriverName, &Config::attach>("attach", kAtStart),
    setting<Address, &Config::listen>("listen", kAtStart),
    setting<Switch, &Config::insecure>("insecure", kAtStart),
    setting<Path, &Config::tls_certificates>("tls-certificates", kAtStart),
    setting<Path, &Config::tls_psk>("tls-psk", kAtStart),
    setting<Count<1, 4096>, &Config::max_connections>("max-connections", kAtStart),
};

}  // namespace

std::span<const Setting> all_settings() { return kSettings; }

Result<const Setting*> find_setting(std::string_view key) {
  std::string spelled = lower(trim(key));
  std::ranges::replace(spelled, '_', '-');
  std::vector<std::string> keys;
  for (const Setting& setting : kSettings) {
    if (setting.key == spelled) return &setting;
    keys.emplace_back(setting.key);
  }
  const std::string nearest = nearest_word(spelled, keys);
  if (!nearest.empty()) {
    return fail(Errc::kInvalid, "'{}' is not a setting; did you mean {}?", key, nearest);
  }
  return fail(Errc::kInvalid, "'{}' is not a setting; the settings are {}", key, join(keys, ", "));
}

Result<KeyValue> parse_assignment(std::string_view text) {
  const size_t equals = text.find('=');
  if (equals == std::string_view::npos) {
    return fail(Errc::kInvalid, "'{}' has no value; write KEY=VALUE, like job-rate=50M", text);
  }
  const Result<const Setting*> setting = find_setting(text.substr(0, equals));
  WEFT_TRY(setting);
  KeyValue assignment{std::string((*setting)->key), std::string(trim(text.substr(equals + 1)))};
  Config trial;
  WEFT_TRY(apply(trial, assignment));
  return assignment;
}

Status apply(Config& config, const KeyValue& assignment) {
  const Result<const Setting*> setting = find_setting(assignment.key);
  WEFT_TRY(setting);
  const Status set = (*setting)->set(config, trim(assignment.value));
  if (!set) return fail(Errc::kInvalid, "{}: {}", (*setting)->key, set.error().message);
  return {};
}

std::vector<KeyValue> list_settings(const Config& config) {
  std::vector<KeyValue> list;
  list.reserve(kSettings.size());
  for (const Setting& setting : kSettings) {
    list.push_back({std::string(setting.key), setting.get(config)});
  }
  return list;
}

}  // namespace weft
