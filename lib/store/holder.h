// A process, named so that one on the same boot can tell whether it still runs.
#pragma once

#include <string>

#include "lib/base/units.h"

namespace weft {

struct Holder {
  enum class Liveness : u8 { kRunning, kEnded, kUnknown };

  static Holder this_process();
  // As far as `observer`, which is this process, can see.
  [[nodiscard]] Liveness liveness(const Holder& observer) const;
  bool operator==(const Holder&) const = default;

  std::string host;
  u64 pid_scope =
      0;  // Stands for the boot and the namespaces that give the next two meaning; or 0.
  u64 pid = 0;
  u64 started = 0;  // In ticks since boot, since a pid is reused.
};

}  // namespace weft
