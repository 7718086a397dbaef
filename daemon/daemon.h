// The life of weftd, from the lock on its name to the last write-back.
#pragma once

#include <string>

#include "lib/admin/instance.h"
#include "lib/admin/serve_options.h"

namespace weft {

// Serves the array until told to stop, and logs the error if it cannot. Once it serves, the log
// goes to `log_file`, if there is one. Call it before any other thread exists.
Status run_daemon(const Instance& instance, ServeOptions options, const std::string& log_file);

}  // namespace weft
