// Chooses a code and a layout for a life, or for one of its migrations.
#pragma once

#include "tests/sim/scenario.h"

namespace weft::sim {

Geometry random_geometry(World& world, Scale scale, u32 least_spares, u32 least_tolerance,
                         Tally& tally);

}  // namespace weft::sim
