#include "lib/system/machine_memory.h"

#include <algorithm>

#include "lib/base/text.h"
#include "lib/system/files.h"
#include "lib/system/mounts.h"
#include "lib/system/words.h"

namespace weft {
namespace {

std::vector<std::string> lines_in(const std::string& path) {
  const Result<std::string> text = read_small_file(path);
  return split(text ? *text : "", '\n');
}

bool lists_memory(std::string_view names) {
  return std::ranges::count(split(names, ','), "memory") > 0;
}

// A mount may show only a part of the hierarchy, as in a container.
void lower_to_limits(std::optional<u64>& lowest, const Mount& mount, const std::string& cgroup) {
  const std::string root = mount.root == "/" ? "" : mount.root;
  if (!(cgroup + "/").starts_with(root + "/") || cgroup.starts_with("/..")) return;
  // Beyond memory.high the kernel throttles a process whose memory is locked.
  const std::vector<std::string> files = mount.type == "cgroup2"
                                             ? std::vector<std::string>{"memory.max", "memory.high"}
                                             : std::vector<std::string>{"memory.limit_in_bytes"};
  const auto lower_to = [&](std::optional<u64> limit) {
    if (limit && (!lowest || *limit < *lowest)) lowest = limit;
  };
  for (std::string path = cgroup.substr(root.size());; path.resize(path.rfind('/'))) {
    for (const std::string& file : files) {
      for (const std::string& line : lines_in(fmt::format("{}{}/{}", mount.target, path, file)))
        lower_to(number_in(line));
    }
    if (path.empty()) break;
  }
  // In v1 this tells of the ancestors that are out of sight too.
  constexpr std::string_view kInherited = "hierarchical_memory_limit ";
  for (const std::string& line : lines_in(mount.target + "/memory.stat")) {
    if (line.starts_with(kInherited)) lower_to(number_in(line.substr(kInherited.size())));
  }
}

std::optional<u64> cgroup_limit_of(const std::string& process) {
  std::optional<u64> lowest;
  const std::vector<Mount> mounts = read_mounts(process + "/mountinfo");
  for (const std::string& line : lines_in(process + "/cgroup")) {  // ID:CONTROLLERS:PATH
    const size_t first = line.find(':');
    const size_t second = line.find(":/", first + 1);
    if (second == std::string::npos) continue;
    const std::string controllers = line.substr(first + 1, second - first - 1);
    for (const Mount& mount : mounts) {
      const bool v1 =
          mount.type == "cgroup" && lists_memory(controllers) && lists_memory(mount.options);
      if (v1 || (mount.type == "cgroup2" && controllers.empty()))
        lower_to_limits(lowest, mount, line.substr(second + 1));
    }
  }
  return lowest;
}

}  // namespace

MachineMemory machine_memory(const std::string& proc) {
  MachineMemory memory{.cgroup_limit = cgroup_limit_of(proc + "/self")};
  for (const std::string& line : lines_in(proc + "/meminfo")) {
    const std::optional<u64> kib = number_in(trim(line.substr(line.find(':') + 1)));
    if (kib && line.starts_with("MemTotal:")) memory.total = *kib * kKiB;
    if (kib && line.starts_with("MemAvailable:")) memory.available = *kib * kKiB;
  }
  // v1 has a huge number for no limit.
  if (memory.total && memory.cgroup_limit >= memory.total) memory.cgroup_limit.reset();
  return memory;
}

}  // namespace weft
