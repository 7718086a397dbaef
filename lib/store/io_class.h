// Whom a command is for. A hard disk's Scheduler orders commands by it; other disks ignore it.
#pragma once

#include "lib/base/units.h"

namespace weft {

enum class IoClass : u8 {
  kMetadata,  // The journal, labels, tables and recovery. It is never held back.
  kClient,    // A client's own read, or a write of part of a stripe.
  kStream,    // Read-ahead, and the write-back of whole stripes.
  kJob,
};

}  // namespace weft
