// What would make a sound array better. Unlike a warning, a hint does not ask for attention.
#pragma once

#include <string>
#include <vector>

#include "tools/weft/array_view.h"

namespace weft {

// Sentences, each with its command.
std::vector<std::string> hints_for(const ArrayView& view);

}  // namespace weft
