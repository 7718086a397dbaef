// Every setting of an array and its daemon, by the name that people use for it.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "lib/array/settings.h"
#include "lib/base/result.h"

namespace weft {

struct Config {
  Settings array;
  u32 threads = 0;  // 0: as suits the machine.
  Duration member_wait = std::chrono::seconds(30);
  bool shared_members = false;
  std::string attach = "off";
  std::string event_program;
  std::string mail;  // Addresses, separated by commas.
  std::string metrics;
  std::string listen;
  bool insecure = false;
  std::string tls_certificates;
  std::string tls_psk;
  u32 max_connections = 128;
  bool cache_size_set = false;  // Otherwise array.cache_size is the program's to choose.

  // Not settings: the programs keep these up to date, to find the members again.
  std::string uuid;
  std::vector<std::string> members;
};

struct KeyValue {
  std::string key;
  std::string value;
};

struct Setting {
  std::string_view key;
  bool live = false;  // A running array takes a new value at once, not at its next start.
  Status (*set)(Config& config, std::string_view value) = nullptr;
  std::string (*get)(const Config& config) = nullptr;  // As `set` takes it.
};

std::span<const Setting> all_settings();
// Ignores case, and takes '_' for '-'. The error suggests the nearest key.
Result<const Setting*> find_setting(std::string_view key);

// Checks "KEY=VALUE" and gives the key its proper spelling.
Result<KeyValue> parse_assignment(std::string_view text);
// An error names the key and leaves `config` as it was.
Status apply(Config& config, const KeyValue& assignment);
std::vector<KeyValue> list_settings(const Config& config);

}  // namespace weft
