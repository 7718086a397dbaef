// The mounted file systems, as libmount reads them.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

namespace weft {

struct Mount {
  dev_t device = 0;
  std::string target;
  std::string root{};  // The folder of the file system that shows at `target`.
  std::string type{};
  std::string options{};  // The file system's own.
};

// `table` has the form of mountinfo in proc(5). Empty if it cannot be read. It may block.
std::vector<Mount> read_mounts(const std::string& table = "/proc/self/mountinfo");

}  // namespace weft
