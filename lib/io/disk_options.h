// How a member is to be opened.
#pragma once

#include <functional>
#include <stop_token>

#include "lib/base/units.h"

namespace weft {

struct DiskOptions {
  bool read_only = false;
  // Keeps out other exclusive opens on this machine, QEMU and mounts, though the readers of a file
  // may share it. It cannot for a remote export.
  bool exclusive = true;
  // How long to wait for another holder: the I/O of a killed process keeps its lock for a moment.
  Duration lock_wait = std::chrono::seconds(2);
  // A block device that other machines can reach too: iSCSI, NVMe-oF, RBD. See Disk::shared().
  bool shared = false;
  // How long it may take to open, be silent, or pass a request over. It is asked anew each time.
  std::function<Duration()> timeout = [] { return std::chrono::seconds(30); };
  // Ends the wait for a disk that is slow to open.
  std::stop_token give_up{};
};

}  // namespace weft
