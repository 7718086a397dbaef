// How much memory this process can count on. All of it may block.
#pragma once

#include <optional>
#include <string>

#include "lib/base/units.h"

namespace weft {

// In bytes. What is unknown or unlimited is left out.
struct MachineMemory {
  std::optional<u64> total{};
  std::optional<u64> available{};     // Without swapping, as the kernel reckons it.
  std::optional<u64> cgroup_limit{};  // The lowest of its cgroup and the ancestors, v2 or v1.
};

// `proc` is where procfs is mounted.
MachineMemory machine_memory(const std::string& proc = "/proc");

}  // namespace weft
