// Random requests: plans are run on random bytes and compared with direct encoding, and their
// verdicts are compared with rank computations.
#include <gtest/gtest.h>

#include <algorithm>

#include "lib/array/volume/arithmetic.h"
#include "lib/base/random.h"
#include "lib/plan/cost.h"
#include "lib/plan/planner.h"
#include "tests/code/support.h"

namespace weft::testing {
namespace {

struct alignas(64) Element {
  std::array<u8, 64> bytes{};
  bool operator==(const Element&) const = default;
};
using Elements = std::vector<Element>;

Element random_element(Random& random) {
  Element element;
  for (u8& byte : element.bytes) byte = random.next();
  return element;
}

void accumulate(Element& sum, u8 factor, const Element& term) {
  for (size_t i = 0; i < sum.bytes.size(); ++i) sum.bytes[i] ^= times(term.bytes[i], factor);
}

Elements encode(const Code& code, const Elements& data) {
  Elements stripe(code.positions());
  for (u32 position = 0; position < code.positions(); ++position) {
    for (const Entry entry : code.column(position)) {
      accumulate(stripe[position], entry.coefficient, data[entry.index]);
    }
  }
  return stripe;
}

// Often nothing; otherwise a few, or a random share.
Bits some(Random& random, u32 limit) {
  Bits bits;
  const u64 kind = random.below(5);
  const u64 count = kind < 2 ? 0 : random.between(1, kind < 4 ? 3 : 2 * limit);
  for (u64 i = 0; i < count; ++i) bits.set(random.below(limit));
  return bits;
}

Bits indexes(const std::vector<Output>& outputs) {
  Bits bits;
  for (const Output& output : outputs) bits.set(output.index);
  return bits;
}

// One stripe and one request on it.
class Trial {
 public:
  Trial(const Code& code, Random& random)
      : code_(code), all_(range(0, code.positions())), old_data_(code.data_elements()) {
    const Bits blank = some(random, code.data_elements());
    for (const u32 data : range(0, code.data_elements()) - blank)
      old_data_[data] = random_element(random);
    stored_ = encode(code, old_data_);
    for (const u32 position : all_) {
      if (stored_[position] == Element() && !random.one_in(8)) request.zero.set(position);
    }
    request.read = some(random, code.data_elements());
    request.dirty = some(random, code.data_elements());
    Bits strips;
    for (u64 i = random.below(code.tolerance() + 2); i > 0; --i)
      strips.set(random.below(code.width()));
    request.lost = positions_of(code, strips) | some(random, code.positions());
    request.unwritable =
        (request.lost & positions_of(code, strips)) - some(random, code.positions());
    request.repair = some(random, code.positions()) | (random.one_in(3) ? request.lost : Bits());
    request.cached = some(random, code.positions());
    request.avoid = some(random, code.positions());
    new_data_ = old_data_;
    for (const u32 data : request.dirty) new_data_[data] = random_element(random);
    for (const u32 position : all_) {
      const auto dirty = [&](Entry entry) { return request.dirty.test(entry.index); };
      if (std::ranges::any_of(code.column(position), dirty)) affected_.set(position);
    }
    known_ = (all_ - request.lost) | request.cached | request.zero;
  }

  void check_bytes(const Plan& plan) const {
    Bits operands;
    check_outputs(plan.data, old_data_, operands);
    check_outputs(plan.writes, encode(code_, new_data_), operands);
    EXPECT_FALSE((operands - known_).any() || (operands & request.zero).any());
    EXPECT_TRUE(plan.reads == operands - request.cached);
    EXPECT_TRUE(std::ranges::is_sorted(plan.writes, {}, &Output::index));
    for (const Output& output : plan.writes) {
      if (!is_plain(code_.column(output.index)) || !affected_.test(output.index)) continue;
      EXPECT_TRUE(output.is_copy() && output.terms[0].operand.fresh);
    }
    for (const Output& output : plan.data) check_read_is_direct(output);
  }

  void check_verdicts(const Plan& plan) const {
    const Span span(code_, known_);
    Bits unreadable;
    for (const u32 data : request.read) {
      if (!span.holds(Span::unit(code_, data))) unreadable.set(data);
    }
    Bits beyond;
    for (const u32 position : affected_ | request.repair) {
      if (!span.holds(clean_part(position))) beyond.set(position);
    }
    const Bits writes = (affected_ | request.repair) - request.unwritable - beyond;
    const Span after(code_, (all_ - request.lost) | writes | (request.zero - affected_));
    bool refused = (beyond - request.lost).any();
    for (const u32 data : request.dirty) refused = refused || !after.holds(Span::unit(code_, data));

    EXPECT_TRUE(plan.unreadable == unreadable);
    EXPECT_TRUE(indexes(plan.data) == request.read - unreadable);
    EXPECT_TRUE(plan.unrepaired == (beyond & (request.lost | request.repair)));
    EXPECT_EQ(plan.refused, refused);
    EXPECT_TRUE(indexes(plan.writes) == (refused ? Bits() : writes));
  }

  // No plan does with fewer avoided positions or, where many are avoided, with a part of these.
  void check_avoidance(const Plan& plan) const {
    const Bits avoid = (request.avoid & known_) - request.cached - request.zero;
    const Bits used = plan.reads & avoid;
    if (avoid.count() > 7) {
      if (used.count() > 4) return;
      for (const u32 position : used)
        EXPECT_FALSE(suffices(plan, (known_ - avoid) | (used - Bits{position})));
      return;
    }
    const std::vector<u32> list = avoid.list();
    for (u32 mask = 0; mask < 1U << list.size(); ++mask) {
      if (from_mask(mask).count() + 1 != used.count()) continue;
      Bits allowed = known_ - avoid;
      for (const u32 i : from_mask(mask)) allowed.set(list[i]);
      EXPECT_FALSE(suffices(plan, allowed));
    }
  }

  Request request;

 private:
  [[nodiscard]] std::vector<u8> clean_part(u32 position) const {
    std::vector<u8> vector = Span::column(code_, position);
    for (const u32 data : request.dirty) vector[data] = 0;
    return vector;
  }

  [[nodiscard]] bool suffices(const Plan& plan, const Bits& positions) const {
    const Span span(code_, positions);
    const auto readable = [&](const Output& out) {
      return span.holds(Span::unit(code_, out.index));
    };
    const auto writable = [&](const Output& out) { return span.holds(clean_part(out.index)); };
    return std::ranges::all_of(plan.data, readable) && std::ranges::all_of(plan.writes, writable);
  }

  void check_read_is_direct(const Output& output) const {
    const Bits usable = known_ - (request.avoid - request.cached - request.zero);
    for (const u32 position : usable) {
      const Entries& column = code_.column(position);
      if (!is_plain(column) || column[0].index != output.index) continue;
      ASSERT_TRUE(output.is_copy() || output.terms.empty());
      if (!code_.is_home(position) || request.zero.test(position)) continue;
      ASSERT_TRUE(output.is_copy() && output.terms[0].operand.index == position);
    }
  }

  void check_outputs(std::vector<Output> outputs, const Elements& expected, Bits& operands) const {
    for (const Output& output : outputs) {
      EXPECT_TRUE(!output.terms.empty() || expected[output.index] == Element());
    }
    std::erase_if(outputs, [](const Output& output) { return output.terms.empty(); });
    const Arithmetic arithmetic(outputs);
    std::vector<const u8*> sources;
    for (const auto [fresh, index] : arithmetic.operands()) {
      EXPECT_TRUE(!fresh || request.dirty.test(index));
      if (!fresh) operands.set(index);
      sources.push_back((fresh ? new_data_ : stored_)[index].bytes.data());
    }
    Elements results(outputs.size(), Element{{0xee}});
    std::vector<u8*> targets;
    for (Element& result : results) targets.push_back(result.bytes.data());
    arithmetic.run(sources, targets, sizeof(Element));
    for (size_t i = 0; i < outputs.size(); ++i)
      EXPECT_TRUE(results[i] == expected[outputs[i].index]);
  }

  const Code& code_;
  Bits all_;
  Bits affected_;
  Bits known_;
  Elements old_data_;
  Elements new_data_;
  Elements stored_;
};

void run_trials(const CodePtr& code, u32 rounds, bool with_ranks, Random& random) {
  Planner planner(code);
  for (u32 round = 0; round < rounds && !::testing::Test::HasFailure(); ++round) {
    SCOPED_TRACE(fmt::format("{} at width {}, round {}", code->name(), code->width(), round));
    planner.tune(static_cast<Strategy>(random.below(4)), static_cast<Objective>(random.below(4)));
    const Trial trial(*code, random);
    const PlanPtr plan = planner.plan(trial.request);
    trial.check_bytes(*plan);
    if (!with_ranks) continue;
    trial.check_verdicts(*plan);
    trial.check_avoidance(*plan);
  }
}

// --gtest_shuffle gives other seeds.
Random seeded() {
  return Random(GTEST_FLAG_GET(shuffle) ? ::testing::UnitTest::GetInstance()->random_seed() : 0);
}

TEST(Property, PlansAreRightForEveryCode) {
  Random random = seeded();
  for (const std::string_view name : kCodeNames) {
    const std::vector<u32> widths = *code_widths(name);
    for (const u32 width : widths) {
      if (width <= 8) run_trials(*make_code(name, width), 40, true, random);
    }
  }
}

TEST(Property, PlansAreRightAtTheGreatestWidths) {
  Random random = seeded();
  for (const std::string_view name : kCodeNames) {
    run_trials(*make_code(name, code_widths(name)->back()), 3, false, random);
  }
}

// With zero columns, repeated columns, scaled copies and data that has no home.
TEST(Property, PlansAreRightForRandomMatrices) {
  Random random = seeded();
  for (u32 made = 0; made < 120;) {
    Matrix matrix =
        Matrix::blank(random.between(2, 5), random.between(1, 3), random.between(1, 6), 0);
    const u32 largest = random.one_in(2) ? 1 : 3;
    for (Entries& column : matrix.columns) {
      for (u64 i = random.below(4); i > 0; --i) {
        add_entry(column, random.below(matrix.data_elements), random.between(1, largest));
      }
    }
    const auto code = std::make_shared<const Code>("random", matrix);
    if (!code->survives({})) continue;
    run_trials(code, 20, true, random);
    ++made;
  }
}

TEST(Property, SmarterStrategiesNeverCostMore) {
  Random random = seeded();
  for (const std::string_view name : kCodeNames) {
    const Equations equations(*make_code(name, nearest_widths(*code_widths(name), 6).back()));
    for (u32 round = 0; round < 32; ++round) {
      Request request = Trial(equations.code(), random).request;
      request.avoid.clear();
      const auto objective = static_cast<Objective>(round % 4);
      const auto cost = [&](Strategy strategy) {
        const Plan plan = derive_plan(equations, request, {strategy, objective});
        return cost_of(equations.code(), request, plan).of(objective);
      };
      ASSERT_LE(cost(Strategy::kAuto), cost(Strategy::kBaseline)) << name << " " << round;
      ASSERT_LE(cost(Strategy::kAuto), cost(Strategy::kGradient)) << name << " " << round;
      ASSERT_LE(cost(Strategy::kExhaustive), cost(Strategy::kAuto)) << name << " " << round;
    }
  }
}

// Copies, P+Q, a matrix and XOR in one call, at lengths on either side of ISA-L's unrolled loops.
TEST(Arithmetic, IsRightAtEveryLength) {
  const CodePtr code = *make_code("rs:3", 12);
  std::vector<Output> outputs = Planner(code).plan({.dirty = range(0, 9) - Bits{1, 4}})->writes;
  outputs.push_back(outputs[7]);
  const Arithmetic arithmetic(outputs);
  Random random = seeded();
  for (const size_t count : {1, 2, 3, 5, 64, 67}) {
    std::vector<Elements> inputs(arithmetic.operands().size());
    std::vector<const u8*> sources;
    for (Elements& input : inputs) {
      while (input.size() < count) input.push_back(random_element(random));
      sources.push_back(input[0].bytes.data());
    }
    std::vector<Elements> results(outputs.size(), Elements(count + 1));
    std::vector<u8*> targets;
    targets.reserve(results.size());
    for (Elements& result : results) targets.push_back(result[0].bytes.data());
    arithmetic.run(sources, targets, count * sizeof(Element));
    for (size_t i = 0; i < outputs.size(); ++i) {
      Elements expected(count + 1);
      for (const Term& term : outputs[i].terms) {
        const auto at =
            std::ranges::find(arithmetic.operands(), term.operand) - arithmetic.operands().begin();
        for (size_t j = 0; j < count; ++j) accumulate(expected[j], term.coefficient, inputs[at][j]);
      }
      EXPECT_TRUE(results[i] == expected) << count << " " << i;
    }
  }
}

}  // namespace
}  // namespace weft::testing
