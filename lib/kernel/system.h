// Small dealings with sysfs, procfs and system programs. All of it may block.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/result.h"

namespace weft::kernel {

// Without its last newline; empty if it cannot be read.
std::string read_text(const std::string& path);
Status write_attribute(const std::string& path, std::string_view value);
// The numbers N of the paths PREFIXN that exist.
std::vector<u32> numbers_after(const std::string& prefix);
// The value on a line of /proc/self/status.
std::string own_status(std::string_view key);
bool has_capability(int capability);

Result<std::string> find_system_program(const std::string& name);
// As run_program(), but only from the system's folders.
Status run_system_program(std::vector<std::string> command);
// Runs modprobe unless `loaded` agrees. kUnsupported if it still does not.
Status load_module(const std::string& name, const std::function<bool()>& loaded);

}  // namespace weft::kernel
