// Learns what many paths lead to, although some may lie on a file system that does not answer.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "lib/io/sysfs.h"
#include "lib/runtime/task.h"

namespace weft {

struct PathTarget {
  std::string identity;  // The same for every name of one file or device.
  DeviceStamp stamp{};
};

// It may block.
PathTarget target_of(const std::string& path);

class PathLookup {
 public:
  // A path that is slow to look up is left out, also of later calls until it has answered.
  Task<std::map<std::string, PathTarget>> look_up(std::vector<std::string> paths);

 private:
  struct LookupPass;

  std::map<std::string, std::shared_ptr<LookupPass>> stuck_;
};

}  // namespace weft
