// Counts of commands and bytes.
#pragma once

#include "lib/base/units.h"

namespace weft {

struct Traffic {
  u64 reads = 0;
  u64 writes = 0;
  u64 flushes = 0;
  u64 bytes_read = 0;
  u64 bytes_written = 0;

  Traffic& operator+=(const Traffic& other) {
    reads += other.reads;
    writes += other.writes;
    flushes += other.flushes;
    bytes_read += other.bytes_read;
    bytes_written += other.bytes_written;
    return *this;
  }
};

}  // namespace weft
