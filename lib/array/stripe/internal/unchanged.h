// Shows which old entries of a member that was away are still current.
//
// A write sets the entry of every position that depends on the data it changes, even one that stays
// zeros; only plain data that stays zeros is left alone. So an entry that is older than the
// member's absence, on a location that would have seen any write during it, is a witness that none
// of the data in its position has changed. A position all of whose data has a witness is current.
//
//                d0    d1    d2    P     Q        The member with d0 has all before sequence 20.
//     sequence   12    15    31    31    dead     P changed at 31, perhaps with d0: not shown.
//     sequence   12    15    9     15    dead     P has not changed since 15, so nor has d0.
//
// Only entries are needed: the witness's own contents may be unreadable.
#pragma once

#include <functional>

#include "lib/array/members/stripe_map.h"

namespace weft {

// Gives the entry of a position of one lane, on its current location.
using EntryOf = std::function<const BlockEntry&(u32 position)>;

// The data elements of the lane that no write has changed while `location` was not being written.
// `migrated` is the state's.
Bits unchanged_data(const Code& code, const StripeMap& map, const EntryOf& entry_of,
                    const StripLocation& location, Sequence migrated);

}  // namespace weft
