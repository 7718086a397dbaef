#include "lib/store/holder.h"

#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <optional>
#include <sstream>

#include "lib/base/hash.h"

namespace weft {
namespace {

struct Process {
  u64 pid = 0;
  bool dead = false;  // Exiting, or not yet reaped.
  u64 started = 0;
};

std::string read_line(const std::string& path) {
  std::ifstream file(path);
  std::string line;
  std::getline(file, line);
  return line;
}

// See proc(5). The second field, the name, may hold anything.
std::optional<Process> look_up(const std::string& name) {
  constexpr int kFlagsField = 9;
  constexpr int kStartField = 22;
  constexpr u64 kExiting = 4;
  const std::string line = read_line("/proc/" + name + "/stat");
  std::istringstream fields(line.substr(line.rfind(')') + 1));
  Process process{.pid = std::strtoull(line.c_str(), nullptr, 10)};
  std::string field;
  for (int index = 3; index <= kStartField && fields >> field; ++index) {
    const u64 number = std::strtoull(field.c_str(), nullptr, 10);
    if (index == kFlagsField) process.dead = (number & kExiting) != 0;
    if (index == kStartField) process.started = number;
  }
  return fields ? std::optional(process) : std::nullopt;
}

}  // namespace

Holder Holder::this_process() {
  std::array<char, HOST_NAME_MAX + 1> host{};
  gethostname(host.data(), HOST_NAME_MAX);
  Holder holder{.host = host.data(), .pid = static_cast<u64>(getpid())};
  const std::optional<Process> self = look_up("self");
  std::string pid_scope = read_line("/proc/sys/kernel/random/boot_id");
  if (!self || self->pid != holder.pid || pid_scope.empty()) return holder;
  for (const char* link : {"/proc/self/ns/pid", "/proc/self/ns/time"}) {
    std::error_code absent;
    pid_scope += std::filesystem::read_symlink(link, absent);
  }
  holder.pid_scope = hash({reinterpret_cast<const u8*>(pid_scope.data()), pid_scope.size()});
  holder.started = self->started;
  return holder;
}

Holder::Liveness Holder::liveness(const Holder& observer) const {
  if (pid_scope == 0 || pid_scope != observer.pid_scope || pid == 0 || pid > INT_MAX)
    return Liveness::kUnknown;
  const std::optional<Process> process = look_up(std::to_string(pid));
  if (process)
    return process->dead || process->started != started ? Liveness::kEnded : Liveness::kRunning;
  // /proc may hide the processes of other users.
  return kill(static_cast<pid_t>(pid), 0) != 0 && errno == ESRCH ? Liveness::kEnded
                                                                 : Liveness::kUnknown;
}

}  // namespace weft
