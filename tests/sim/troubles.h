// A random run of ordinary trouble, beyond what the code tolerates, judged by the oracle.
//
// Damage stays in place while members blip, fail, die and are replaced, and read errors come and
// go. The steps follow one another, so that the oracle knows what each lane should hold; the
// engine's jobs run beside them.
#pragma once

#include "tests/sim/scenario.h"

namespace weft::sim {

// Each kind can be left out, to see what the others find.
struct Troubles {
  bool blips = true;
  bool passing_errors = true;
  bool replacements = true;
  bool table_damage = true;
};

Task<> suffer(World& world, Troubles troubles, Tally& tally);

}  // namespace weft::sim
