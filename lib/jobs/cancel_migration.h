// The operator's command to turn a migration round, as Engine describes it.
#pragma once

#include "lib/jobs/supervisor.h"

namespace weft {

Task<Status> cancel_migration(Supervisor& supervisor);

}  // namespace weft
