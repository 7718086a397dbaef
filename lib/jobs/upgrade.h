// Takes an array from format 1 to format 2.
//
// One checkpoint raises the format, and cuts the ring short by part of its gap. Where the data
// lies across the ring's end, a migration does the cutting. The job then
// converts each member in place, all at once: it shifts the segments up, from the last to the
// first, to make room among them for the spare places and the copies of the leaves. Strips stay on
// their members, so the array keeps all its redundancy throughout.
//
// 1. A step copies only to where no label leads, and counts once a checkpoint has moved the
//    member's `packed_end`. One that is interrupted has changed nothing.
// 2. Clients go on writing meanwhile. What they wrote is copied again, at last with all held off.
// 3. A member moves no segments until every inner page of its table is in its index, twice.
#pragma once

#include "lib/jobs/supervisor.h"
#include "lib/jobs/upgrade_forecast.h"

namespace weft {

Task<Result<UpgradeForecast>> start_upgrade(Supervisor& supervisor, bool dry_run);

}  // namespace weft
