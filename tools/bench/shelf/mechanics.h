// How long a drive takes to reach a place, and to pass over it.
#pragma once

#include "tools/bench/shelf/drive_spec.h"

namespace weft {

// When a read of the whole drive would pass `place`. Tracks are skewed so that it loses no turn.
Duration passage_time(const DriveSpec& spec, u64 place);
Duration seek_time(const DriveSpec& spec, u64 from, u64 to);
// The seek that begins at `start`, and the wait for the platter.
Duration positioning_time(const DriveSpec& spec, u64 from, u64 to, Duration start, bool write);

}  // namespace weft
