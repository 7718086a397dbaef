// The path at which programs that use the library find Buffer.
#pragma once

#include "lib/runtime/buffer.h"  // IWYU pragma: export
