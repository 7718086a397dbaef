// The planner against published costs, and `weft plan`.
#include <gtest/gtest.h>

#include "lib/base/text_file.h"
#include "lib/code/matrix_file.h"
#include "lib/plan/cost.h"
#include "lib/plan/planner.h"
#include "tests/code/support.h"
#include "tools/weft/plan_command.h"

namespace weft::testing {
namespace {

class Subject {
 public:
  Subject(std::string_view name, u32 width) : equations_(*make_code(name, width)) {}

  [[nodiscard]] const Code& code() const { return equations_.code(); }
  [[nodiscard]] Plan plan(const Request& request, const Tuning& tuning = {}) const {
    return derive_plan(equations_, request, tuning);
  }
  [[nodiscard]] Cost cost(const Request& request, const Tuning& tuning = {}) const {
    return cost_of(code(), request, plan(request, tuning));
  }
  [[nodiscard]] u32 reads_to_rebuild(u32 strip, Objective objective = Objective::kBytes) const {
    const Bits lost = positions_of(code(), {strip});
    return plan({.repair = lost, .lost = lost}, {.objective = objective}).reads.count();
  }

 private:
  Equations equations_;
};

std::string show(const Output& output) {
  std::string text;
  for (const Term& term : output.terms) {
    text +=
        fmt::format("{}{:02x}@{}", text.empty() ? "" : " ", term.coefficient, term.operand.index);
  }
  return text;
}

// REO's worked example: EVENODD with p = 3, and its D1 and D3 dirty. P1, Q1, Q2 are 6, 8, 9.
TEST(Paper, EveryChoiceCostsWhatItShould) {
  const Subject evenodd("evenodd", 5);
  const Request request{.dirty = {0, 2}};
  struct Row {
    Bits computed;
    Bits reads;
    std::array<u32, 3> cost;
  };
  const std::vector<Row> rows = {
      {{}, {0, 2, 6, 8, 9}, {8, 14, 10}},        {{9}, {0, 1, 2, 3, 4, 6, 8}, {9, 15, 12}},
      {{8}, {0, 2, 3, 4, 5, 6, 9}, {9, 15, 12}}, {{8, 9}, {0, 1, 2, 3, 4, 5, 6}, {8, 16, 12}},
      {{6}, {0, 2, 4, 8, 9}, {8, 12, 10}},       {{6, 9}, {0, 1, 3, 4, 8}, {8, 13, 10}},
      {{6, 8}, {2, 3, 4, 5, 9}, {7, 13, 10}},    {{6, 8, 9}, {1, 3, 4, 5}, {7, 14, 9}}};
  for (const Row& row : rows) {
    const Cost cost = evenodd.cost(request, {.computed = row.computed});
    EXPECT_TRUE(evenodd.plan(request, {.computed = row.computed}).reads == row.reads);
    EXPECT_EQ((std::array{cost.commands, cost.xors, cost.buffers}), row.cost);
  }
  const auto reads = [&](Strategy strategy, Objective objective) {
    return evenodd.plan(request, {strategy, objective}).reads;
  };
  EXPECT_TRUE(reads(Strategy::kBaseline, Objective::kCommands) == rows[0].reads);
  for (const Strategy strategy : {Strategy::kGradient, Strategy::kAuto}) {
    EXPECT_TRUE(reads(strategy, Objective::kCommands) == rows[6].reads);  // Strategy A.
    EXPECT_TRUE(reads(strategy, Objective::kXor) == rows[4].reads);       // Strategy B.
  }
  EXPECT_TRUE(reads(Strategy::kGradient, Objective::kBuffers) == rows[4].reads);
  EXPECT_TRUE(reads(Strategy::kAuto, Objective::kBuffers) == rows[7].reads);
}

TEST(Paper, CommandsOverAllDirtySets) {
  const Subject evenodd("evenodd", 5);
  const auto total = [&](Strategy strategy) {
    u32 commands = 0;
    for (u32 mask = 1; mask < 64; ++mask) {
      commands += evenodd.cost({.dirty = from_mask(mask)}, {strategy}).commands;
    }
    return commands;
  };
  EXPECT_EQ(total(Strategy::kBaseline), 466U);
  EXPECT_EQ(total(Strategy::kGradient), 453U);
  EXPECT_EQ(total(Strategy::kAuto), 409U);
  EXPECT_EQ(total(Strategy::kExhaustive), 409U);
}

// Elements in a strip / parity elements written / commands, averaged over the data elements.
std::string small_write(std::string_view name, u32 width, Strategy strategy = Strategy::kBaseline) {
  const Subject subject(name, width);
  const Code& code = subject.code();
  double parities = 0;
  double commands = 0;
  for (u32 data = 0; data < code.data_elements(); ++data) {
    parities += subject.plan({.dirty = {data}}).writes.size() - (code.home(data) ? 1 : 0);
    commands += subject.cost({.dirty = {data}}, {strategy}).commands;
  }
  return fmt::format("{}/{:.2f}/{:.2f}", code.elements(), parities / code.data_elements(),
                     commands / code.data_elements());
}

TEST(Costs, SmallWritesByIncrement) {
  const std::vector<std::pair<const char*, const char*>> table = {
      {"raid5", "1/1.00/4.00 1/1.00/4.00 1/1.00/4.00"},
      {"raid6", "1/2.00/6.00 1/2.00/6.00 1/2.00/6.00"},
      {"evenodd", "4/2.56/6.00 6/2.69/6.00 10/2.79/6.00"},
      {"rdp", "4/2.56/6.50 6/2.69/6.89 10/2.81/7.40"},
      {"blaum-roth", "4/2.19/6.12 6/2.14/6.17 10/2.09/6.15"},
      {"liberation", "5/2.15/6.00 7/2.12/6.00 11/2.08/6.00"},
      {"weaver2", "2/2.00/6.00 2/2.00/6.00 2/2.00/6.00"},
      {"cauchy:2", "4/4.88/8.00 4/4.67/7.83 4/4.25/7.12"},
      {"evenodd+spidre", "6/5.38/11.62 8/5.83/11.72 12/5.88/11.82"},
      {"ida:2", "1/6.00/10.00 1/8.00/14.00 1/10.00/18.00"},
      {"rs:3", "1/3.00/8.00 1/3.00/8.00 1/3.00/8.00"},
      {"evenodd3", "2/3.67/8.00 4/4.20/8.00 6/4.43/8.00"},
      {"star", "2/3.67/8.00 4/4.20/8.00 6/4.43/8.00"},
      {"weaver3", "2/3.00/8.00 2/3.00/8.00 2/3.00/8.00"}};
  for (const auto& [name, expected] : table) {
    EXPECT_EQ(small_write(name, 6) + " " + small_write(name, 8) + " " + small_write(name, 10),
              expected)
        << name;
  }
  EXPECT_EQ(small_write("xcode", 7), "7/2.00/6.00");
}

TEST(Costs, SmallWritesAtTheirCheapest) {
  constexpr Strategy kAll = Strategy::kExhaustive;
  EXPECT_EQ(small_write("raid10", 6, kAll), "1/1.00/2.00");
  EXPECT_EQ(small_write("raid51", 6, kAll), "1/3.00/5.00");
  EXPECT_EQ(small_write("raid51", 8, kAll), "1/3.00/6.00");
  EXPECT_EQ(small_write("raid51", 10, kAll), "1/3.00/7.00");
  EXPECT_EQ(small_write("weaver2", 6, kAll), "2/2.00/5.00");
  EXPECT_EQ(small_write("rs:3", 6, kAll), "1/3.00/6.00");
  EXPECT_EQ(small_write("star", 6, kAll), "2/3.67/6.67");
  EXPECT_EQ(small_write("cauchy:2", 6, kAll), "4/4.88/7.75");
  EXPECT_EQ(small_write("evenodd+spidre", 6, kAll), "6/5.38/10.69");
}

TEST(Costs, RebuildingReadsTheLeastPossible) {
  struct Row {
    const char* name;
    u32 width;
    u32 strips;
    u32 reads;
  };
  for (const Row& row :
       {Row{"rdp", 6, 5, 12}, Row{"rdp", 8, 7, 27}, Row{"rdp", 14, 13, 108},
        Row{"evenodd", 5, 3, 5}, Row{"evenodd", 7, 5, 16}, Row{"evenodd", 9, 7, 33},
        Row{"xcode", 5, 5, 12}, Row{"xcode", 7, 7, 26}}) {
    const Subject subject(row.name, row.width);
    for (u32 strip = 0; strip < row.strips; ++strip) {
      EXPECT_EQ(subject.reads_to_rebuild(strip), row.reads)
          << row.name << row.width << " " << strip;
    }
  }
  const Subject rdp("rdp", 8);
  EXPECT_EQ(rdp.reads_to_rebuild(7), 36U);
  EXPECT_EQ(rdp.reads_to_rebuild(0, Objective::kCommands), 36U);
  for (u32 strip = 0; strip < 6; ++strip) {
    const Bits lost = range(strip * 6, 6);
    EXPECT_EQ(
        rdp.plan({.read = lost, .lost = lost}, {.objective = Objective::kBytes}).reads.count(),
        27U);
  }
}

TEST(Costs, SpidreRepairsABlockFromItsOwnStrip) {
  const Subject subject("evenodd+spidre", 8);
  for (u32 position = 0; position < subject.code().positions(); ++position) {
    const Plan plan = subject.plan({.repair = {position}, .lost = {position}});
    EXPECT_FALSE((plan.reads - positions_of(subject.code(), {position / 8})).any()) << position;
  }
}

TEST(Costs, WhatIsCachedOrZeroIsNotRead) {
  const Subject raid6("raid6", 8);
  EXPECT_FALSE(raid6.plan({.dirty = {2}, .cached = {0, 1, 3, 4, 5}}).reads.any());
  EXPECT_FALSE(raid6.plan({.dirty = {2}, .cached = {2, 6, 7}}).reads.any());
  EXPECT_FALSE(raid6.plan({.dirty = {2}, .lost = {1}, .zero = range(0, 8)}).reads.any());
  EXPECT_EQ(raid6.plan({.read = {0}, .lost = {0}, .cached = {7}}).reads.count(), 5U);
  EXPECT_FALSE(Subject("ida:3", 6).plan({.read = {0}, .cached = {1, 3, 5}}).reads.any());
}

TEST(Recovery, CoefficientsMatchTheirVectors) {
  const Plan pq = Subject("raid6", 6).plan({.read = {1, 2}, .lost = {1, 2}});
  EXPECT_EQ(show(pq.data[0]), "8f@0 02@3 f5@4 7a@5");
  EXPECT_EQ(show(pq.data[1]), "8e@0 03@3 f4@4 7a@5");
  EXPECT_EQ(show(Subject("ida:2", 5).plan({.read = {0}, .lost = {1, 3}}).data[0]),
            "e9@0 ae@2 df@4");
}

TEST(Recovery, GoesBeyondTheDistance) {
  const Subject evenodd("evenodd", 5);
  EXPECT_FALSE(evenodd.plan({.read = range(0, 6), .lost = {0, 2, 4}}).unreadable.any());

  const Bits lost = {0, 1, 4, 9};
  EXPECT_TRUE(evenodd.plan({.read = range(0, 6), .lost = lost}).unreadable == (Bits{0, 4}));
  EXPECT_FALSE(evenodd.plan({.dirty = {2}, .lost = lost, .unwritable = lost}).refused);
  EXPECT_TRUE(evenodd.plan({.dirty = {0}, .lost = lost, .unwritable = lost}).refused);
  // Nothing would be written at all.
  EXPECT_TRUE(evenodd.plan({.dirty = {0}, .lost = {0, 6, 8}, .unwritable = {0, 6, 8}}).refused);
}

TEST(Avoid, GoesRoundWhereItCan) {
  const Subject raid6("raid6", 6);
  EXPECT_TRUE(raid6.plan({.read = {0}, .avoid = {0, 4}}).reads == (Bits{1, 2, 3, 5}));
  EXPECT_TRUE(raid6.plan({.read = {0}, .avoid = {0, 1, 2}}).reads == Bits{0});
  EXPECT_TRUE(raid6.plan({.repair = {0}, .lost = {0}, .avoid = {2}}).reads == (Bits{1, 3, 4, 5}));
  EXPECT_TRUE(Subject("mirror", 3).plan({.read = {0}, .avoid = {0, 1}}).reads == Bits{2});
}

TEST(Cache, KeepsWhatIsUsedWithinItsBound) {
  Planner planner(*make_code("raid6", 40));
  const Request hot{.dirty = {3}};
  const PlanPtr kept = planner.plan(hot);
  const PlanPtr cold = planner.plan({.dirty = {4}});
  for (u32 mask = 32; mask < 20'000; ++mask) {
    ASSERT_EQ(planner.plan({.dirty = from_mask(mask)})->writes.size(), from_mask(mask).count() + 2);
    ASSERT_LE(planner.cached_bytes(), Planner::kCacheBytes);
    ASSERT_EQ(planner.plan(hot), kept);
  }
  EXPECT_NE(planner.plan({.dirty = {4}}), cold);
  planner.tune(Strategy::kAuto, Objective::kCommands);
  EXPECT_EQ(planner.plan(hot), kept);
  planner.tune(Strategy::kBaseline, Objective::kCommands);
  EXPECT_NE(planner.plan(hot), kept);
}

std::string command(PlanOptions options) {
  options.code = *make_code("evenodd", 5);
  const Result<std::string> text = plan_command(options);
  if (text) return *text;
  return (text.error().code == Errc::kInvalid ? "usage: " : "failed: ") + text.error().message;
}

TEST(Command, PrintsThePlan) {
  EXPECT_EQ(
      command({.write = "0,2", .json = true}),
      R"({"reads": [2, 3, 4, 5, 9], "writes": [0, 2, 6, 8, 9], "commands": 7, "xor": 13, "buffers": 10})"
      "\n");
  EXPECT_EQ(command({.write = "0", .lost = "6-9", .json = true}),
            R"({"reads": [], "writes": [0], "commands": 1, "xor": 0, "buffers": 0})"
            "\n");
  const std::string text = command({.write = "0, 2", .objective = "XOR", .all = true});
  for (const char* part : {"Read     d0 d2 d4 p8 p9\n", "p6' = d4 + d0' + d2'\n",
                           "Write    d0 d2 p6 p8 p9\n", "commands 8, xor 12",
                           "\nbaseline          8     14", "\nPC    PC    PI           7     13"}) {
    EXPECT_NE(text.find(part), std::string::npos) << part << " in\n" << text;
  }
  const std::string json = command({.write = "0,2", .all = true, .json = true});
  EXPECT_NE(json.find(R"({"strategy": "baseline", "reads": [0, 2, 6, 8, 9])"), std::string::npos);
  EXPECT_NE(json.find(R"({"computed": [6, 8, 9], "reads": [1, 3, 4, 5])"), std::string::npos);
}

TEST(Manual, ExamplesAreTrue) {
  const std::string page = *read_text_file(WEFT_CODES_PAGE, kMiB);
  EXPECT_NE(page.find("--write 0,2\n" + command({.write = "0,2"}) + "```"), std::string::npos);
  const size_t start = page.find("# EVENODD with p = 3");
  const Result<Matrix> matrix = parse_matrix(page.substr(start, page.find("```", start) - start));
  EXPECT_TRUE(*matrix == (*make_code("evenodd", 5))->matrix());
}

TEST(Command, ExplainsMistakes) {
  EXPECT_TRUE(command({}).starts_with("usage: nothing to plan"));
  for (const char* list : {"6", "-1", "1-", "3-2", "a", "1.5", "99999999999", "0-4294967295"}) {
    EXPECT_TRUE(
        command({.read = list}).starts_with("usage: --read takes data elements from 0 to 5"))
        << list;
  }
  EXPECT_TRUE(command({.read = "0", .lost = "10"})
                  .starts_with("usage: --lost takes positions from 0 to 9"));
  EXPECT_TRUE(
      command({.read = "0", .strategy = "best"}).starts_with("usage: --strategy takes auto,"));
  EXPECT_TRUE(
      command({.read = "0", .lost = "0,6,8"}).starts_with("failed: too much is lost to compute"));
  EXPECT_TRUE(command({.write = "0", .lost = "0,6,8"})
                  .starts_with("failed: too much is lost for this write"));
  EXPECT_TRUE(
      command({.repair = "0", .lost = "6,8"}).starts_with("failed: too much is lost to repair"));
}

}  // namespace
}  // namespace weft::testing
