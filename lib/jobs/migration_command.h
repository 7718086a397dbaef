// Checks a request for a migration, and begins it. migrate.cpp then moves the data.
#pragma once

#include "lib/jobs/migration_request.h"
#include "lib/jobs/supervisor.h"

namespace weft {

// `turn` keeps other calls out, since this one lets go of the Reconciler's lock for a while.
Task<Result<MigrationForecast>> start_migration(Supervisor& supervisor, ArrayDevice& device,
                                                Semaphore& turn, MigrationRequest request);

}  // namespace weft
