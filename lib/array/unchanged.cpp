#include "lib/array/unchanged.h"

namespace weft {

Bits unchanged_data(const Code& code, const Sites& sites, const EntryOf& entry_of, const Site& site,
                    Stamp migrated) {
  Bits unchanged;
  // A migration leaves zeros unstamped. Only a stored block shows when the stripe came to lie here.
  bool placed_before = site.intact >= migrated;
  for (u32 position = 0; position < code.positions(); ++position) {
    const Site& witness = sites[position / code.elements()][0];
    const BlockEntry& entry = entry_of(position);
    const bool was_there =
        witness.trusted_from <= site.intact || witness.complete_to >= site.trusted_from;
    if (!witness.live() || !was_there || entry.stamp >= site.intact) continue;
    for (const Entry& term : code.column(position)) unchanged.set(term.index);
    if (entry.sum.stored() && entry.stamp >= witness.trusted_from) placed_before = true;
  }
  return placed_before ? unchanged : Bits();
}

}  // namespace weft
