// The one hash of the on-member format: XXH3, 64 bits.
#pragma once

#include "lib/base/units.h"

namespace weft {

u64 hash(ConstBytes bytes, u64 seed = 0);

}  // namespace weft
