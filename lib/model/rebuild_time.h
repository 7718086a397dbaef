// How fast a lost member is rebuilt, from the layout's balance and the members' mechanics.
#pragma once

#include "lib/layout/balance.h"
#include "lib/model/geometry.h"
#include "lib/model/response.h"

namespace weft {

// The share of a hard disk's time that checksum pages, checkpoints and waits for other members
// leave to a rebuild.
inline constexpr double kRebuildEfficiency = 0.85;

// The time in which a hard disk moves the share `wanted` of its tiles, scattered at random, over
// the time of one pass from end to end.
double passes_to_move(double wanted, u64 tile, const Drive& drive);

// How many times faster a rebuild is than copying one member whole, if only bytes moved count.
double speedup_without_seeks(const LayoutSpec& spec, const Balance& balance);
// The same, with the seeks of `drive` if the members are `rotating`.
double rebuild_speedup(const Geometry& geometry, const Balance& balance, const Drive& drive,
                       bool rotating);

}  // namespace weft
