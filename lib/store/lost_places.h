// Gives places to the segments under inner pages that are lost.
//
// Their entries are lost too, so any place that nothing else owns will do: there are as many of
// those as of such segments. They all get one at once, so that no place can have two owners if a
// page turns out to be readable after all.
#pragma once

#include "lib/store/placement.h"
#include "lib/store/table.h"

namespace weft {

// No checkpoint may run meanwhile. It reads all of the index, and takes a bit of memory for each
// place. Pages that cannot be read are waited for, and then given up. It ends early if the channel
// fails.
Task<> reassign_lost_places(const Channel& channel, ChecksumTable& table,
                            const Placement& placement, const Areas& areas);

}  // namespace weft
