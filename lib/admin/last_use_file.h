// Keeps a LastUse from boot to boot. It is only a hint, so a file that is missing or damaged reads
// as remembering nothing. Both may block.
#pragma once

#include <string>

#include "lib/array/last_use.h"

namespace weft {

LastUse load_last_use(const std::string& path);
Status save_last_use(const std::string& path, const LastUse& use);

}  // namespace weft
