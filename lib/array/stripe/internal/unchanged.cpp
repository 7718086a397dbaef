#include "lib/array/stripe/internal/unchanged.h"

namespace weft {

Bits unchanged_data(const Code& code, const StripeMap& map, const EntryOf& entry_of,
                    const StripLocation& location, Sequence migrated) {
  Bits unchanged;
  // A migration leaves the entries of zeros unset. Only a stored block shows when the stripe came
  // to lie here.
  bool placed_before = location.intact >= migrated;
  for (u32 position = 0; position < code.positions(); ++position) {
    const StripLocation& witness = map[position / code.elements()][kCurrent];
    const BlockEntry& entry = entry_of(position);
    const bool was_there =
        witness.trusted_from <= location.intact || witness.complete_to >= location.trusted_from;
    if (!witness.live() || !was_there || entry.sequence >= location.intact) continue;
    for (const Entry& term : code.column(position)) unchanged.set(term.index);
    if (entry.checksum.stored() && entry.sequence >= witness.trusted_from) placed_before = true;
  }
  return placed_before ? unchanged : Bits();
}

}  // namespace weft
