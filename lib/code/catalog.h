// What the catalogue knows about the names of codes. make_code() is declared in code.h.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/base/units.h"

namespace weft {

inline constexpr std::string_view kFilePrefix = "file:";
inline constexpr std::string_view kSpidreSuffix = "+spidre";

// Of every built-in code. One that takes the number of losses to tolerate ends in ":F".
std::vector<std::string> code_names();

// The first in the catalogue that tolerates so many losses by parity.
std::string default_parity_code(u32 losses);
// The first in the catalogue that only keeps copies.
std::string default_mirror_code();

}  // namespace weft
