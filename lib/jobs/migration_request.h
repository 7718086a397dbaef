// What a migration is asked to do, and what it is expected to come to.
#pragma once

#include <optional>
#include <vector>

#include "lib/io/disk.h"
#include "lib/model/geometry.h"

namespace weft {

// The old array's member in a slot, or a new disk.
struct MigrationMember {
  std::optional<Slot> slot{};
  DiskPtr disk{};
};

struct MigrationRequest {
  Geometry geometry;
  std::vector<MigrationMember> members{};  // One for each slot of the new geometry.
  std::optional<u64> size{};               // By default, all that fits; never less than now.
  bool keep_size = false;                  // Take exactly the present size.
  bool force = false;                      // Accept a lower fault tolerance.
  bool dry_run = false;
};

struct MigrationForecast {
  u64 size_before = 0;
  u64 size_after = 0;
  u32 tolerance_before = 0;
  u32 tolerance_after = 0;
  u64 bytes_to_move = 0;
};

}  // namespace weft
