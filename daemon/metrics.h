// An array's state in Prometheus's text format.
#pragma once

#include <string>

#include "lib/admin/control_protocol.h"

namespace weft {

// `status` is the answer to Verb::kStatus.
std::string metrics_text(const ControlReply& status);

}  // namespace weft
