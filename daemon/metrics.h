// An array's state in Prometheus's text format.
#pragma once

#include <string>

#include "lib/array/report.h"

namespace weft {

std::string metrics_text(const Report& report);

}  // namespace weft
