#include "lib/kernel/system.h"

#include <fcntl.h>

#include "lib/base/text.h"
#include "lib/system/files.h"
#include "lib/system/process.h"
#include "lib/system/words.h"

namespace weft::kernel {

std::string read_text(const std::string& path) {
  const Result<std::string> contents = read_small_file(path);
  if (!contents) return {};
  return contents->substr(0, contents->size() - (contents->ends_with('\n') ? 1 : 0));
}

Status write_attribute(const std::string& path, std::string_view value) {
  const Fd file(open(path.c_str(), O_WRONLY | O_CLOEXEC));
  if (file && write(file.get(), value.data(), value.size()) == std::ssize(value)) return {};
  return errno_error(errno, fmt::format("cannot write '{}' to {}", value, path));
}

std::vector<u32> numbers_after(const std::string& prefix) {
  std::vector<u32> numbers;
  for (const std::string& path : paths_matching(prefix + "[0-9]*")) {
    numbers.push_back(number_in(path.substr(prefix.size())).value_or(0));
  }
  return numbers;
}

std::string own_status(std::string_view key) {
  for (const std::string& line : split(read_text("/proc/self/status"), '\n')) {
    const size_t colon = line.find(':');
    if (line.substr(0, colon) == key) return std::string(trim(line.substr(colon + 1)));
  }
  return {};
}

bool has_capability(int capability) {
  return (number_in(own_status("CapEff"), 16).value_or(0) >> capability & 1) != 0;
}

// Not by $PATH: after su it may lack /sbin, and the daemon should not run what it happens to name.
Result<std::string> find_system_program(const std::string& name) {
  for (const char* folder : {"/usr/sbin/", "/sbin/", "/usr/bin/", "/bin/"}) {
    if (access((folder + name).c_str(), X_OK) == 0) return folder + name;
  }
  return fail(Errc::kNotFound, "{} is not installed", name);
}

Status run_system_program(std::vector<std::string> command) {
  const Result<std::string> program = find_system_program(command.front());
  WEFT_TRY(program);
  command.front() = *program;
  return run_program(command, std::nullopt);
}

Status load_module(const std::string& name, const std::function<bool()>& loaded) {
  if (loaded()) return {};
  const Status ran = run_system_program({"modprobe", name});
  if (loaded()) return {};
  return fail(Errc::kUnsupported,
              "cannot load the kernel module {0} ({1}); run `modprobe {0}`, or boot a kernel that "
              "has it",
              name, ran ? "no reason given" : ran.error().message);
}

}  // namespace weft::kernel
