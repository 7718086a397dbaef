// How an array is to be served: the arguments of weftd and of `weft start`.
#pragma once

#include <string>
#include <vector>

#include "lib/admin/config.h"

namespace weft {

struct ServeOptions {
  // Checks "KEY=VALUE" and adds it to `overrides`.
  Status set(std::string_view assignment);
  // As weftd takes them after the name.
  [[nodiscard]] std::vector<std::string> arguments() const;

  std::string name;
  std::vector<std::string> members;  // Absolute. If there are any, no others are used.
  std::string uuid;  // Of the array, if it is not the one that the settings file names.
  std::vector<KeyValue> overrides;
  bool read_only = false;
  bool force = false;
};

// A unit takes no arguments, so they wait in a file. They last until the array stops in order.
Status save_arguments(const std::string& file, const ServeOptions& options);
Result<std::vector<std::string>> load_arguments(const std::string& file);

}  // namespace weft
