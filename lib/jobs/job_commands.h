// The operator's commands on jobs, as Engine describes them.
#pragma once

#include "lib/array/device/array_device.h"
#include "lib/jobs/supervisor.h"

namespace weft {

Task<Status> start_scrub(Supervisor& supervisor, ArrayDevice& device, bool check_only);
Task<Status> stop_scrub(Supervisor& supervisor);
Task<Status> pause_jobs(Supervisor& supervisor, bool paused);
Task<Status> write_off_losses(Supervisor& supervisor);

}  // namespace weft
