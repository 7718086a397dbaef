// Random lives. WEFT_SEEDS sets how many the mixed test runs, and the others in proportion.
// WEFT_SEED replays from one seed on, and WEFT_TRACE=1 tells its story.
#include "tests/sim/seeds.h"

namespace weft::sim {
namespace {

void run_lives(Mix mix, u64 share, const std::vector<std::string>& wanted) {
  run_seeds([mix](World& world, Tally& tally) { return live(world, mix, tally); }, share, wanted);
}

TEST(Lives, MixedFaults) {
  run_lives({}, 1,
            {"recovered",
             "crash in recovery",
             "old image",
             "suspended",
             "full journal",
             "blocks-repaired",
             "overlap",
             "moved stripes",
             "logged blocks",
             "acts among discards",
             "code raid0",
             "code raid5",
             "code raid6",
             "code rs:3",
             "code mirror",
             "code raid10",
             "code raid51",
             "code evenodd",
             "code rdp",
             "code xcode",
             "code evenodd3",
             "code star",
             "code weaver2",
             "code weaver3",
             "code liberation",
             "code blaum-roth",
             "code cauchy:2",
             "code ida:2",
             "code evenodd+spidre",
             "layout pddl",
             "layout pddl-wrap",
             "layout prime-groups",
             "layout string",
             "layout orthogonal",
             "layout prime",
             "layout relpr",
             "layout datum",
             "layout bibd",
             "layout random",
             "layout left-symmetric",
             "layout right-symmetric",
             "layout fixed"});
}

TEST(Lives, MembersComeAndGoWithTwoSpares) {
  run_lives({.least_spares = 2, .member_weight = 8, .migration_weight = 0}, 4,
            {"rebuild done", "replace done", "catch-up done", "job-failed", "spares-used-up"});
}

TEST(Lives, Migrations) {
  run_lives({.migration_weight = 10}, 4,
            {"grow", "shrink", "migrate done", "members grow", "job rate changed in a migration"});
}

TEST(Lives, Upgrades) {
  run_lives({.upgrades = true}, 8,
            {"conversion", "acts in an upgrade", "upgrade that migrates", "upgrade done"});
}

TEST(Lives, CancelledMigrations) {
  run_lives({.migration_weight = 10, .cancels = true}, 4, {"cancelled", "cancelled midway"});
}

TEST(Lives, MembersHangAndAreDrained) {
  run_lives({.least_spares = 1, .member_weight = 4, .sick = true}, 4,
            {"late write", "member-failing", "member-unreadable", "acts in a drain"});
}

TEST(Lives, DamageBeyondTheCodeIsNeverWrong) {
  run_lives({.migration_weight = 1, .beyond_tolerance = true}, 8, {"lost range"});
}

TEST(Lives, DeepQueues) {
  run_lives({.member_weight = 4, .scale = Scale::kDeep}, 40,
            {"overlap", "full queue", "flood of trims", "flood of degraded reads"});
}

TEST(Lives, HugeSparseMembers) {
  std::vector<std::string> wanted{"recovered", "rebuild done", "migrate done"};
  for (const u32 levels : {3, 4}) {
    for (u32 level = 0; level < levels; ++level)
      wanted.push_back(fmt::format("damaged level {} of {}", level, levels));
  }
  run_lives({.scale = Scale::kSparse}, 10, wanted);
}

TEST(Lives, ManyMembersAndWideCodes) {
  run_lives({.scale = Scale::kWide}, 80, {"60 members", "wide code", "full queue", "recovered"});
}

}  // namespace
}  // namespace weft::sim
