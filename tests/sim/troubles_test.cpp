// Random trouble, judged by the oracle. WEFT_SEEDS, WEFT_SEED and WEFT_TRACE work as for the lives.
#include "tests/sim/troubles.h"

#include "tests/sim/seeds.h"

namespace weft::sim {
namespace {

void run_troubles(Troubles troubles, u64 share, const std::vector<std::string>& wanted) {
  run_seeds([troubles](World& world, Tally& tally) { return suffer(world, troubles, tally); },
            share, wanted);
}

TEST(Troubles, AllKinds) {
  run_troubles({}, 1,
               {"blip that missed nothing", "spell of read errors", "failed read", "forfeit block",
                "table level 0", "table level 1", "table level 2", "table level 3", "rebuild done",
                "replace done", "catch-up done", "migrate done", "recovered", "discard"});
}

// Each kind alone, beside deaths and lasting damage, so that a failure names its kind.
TEST(Troubles, Blips) { run_troubles({true, false, false, false}, 8, {"catch-up done"}); }
TEST(Troubles, PassingErrors) { run_troubles({false, true, false, false}, 8, {"rebuild done"}); }
TEST(Troubles, Replacements) { run_troubles({false, false, true, false}, 8, {"replace done"}); }
TEST(Troubles, TableDamage) { run_troubles({false, false, false, true}, 8, {"table level 1"}); }

}  // namespace
}  // namespace weft::sim
