// The path at which programs that use the library find Ring.
#pragma once

#include "lib/runtime/ring.h"  // IWYU pragma: export
