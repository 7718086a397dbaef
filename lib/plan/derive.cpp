// Every output is a sum of stored contents, plus multiples of the fresh data. The stored part is
// written down as if nothing were missing, and the solver then rewrites it without what is. It is
// solved as a whole, since it can be within reach when its terms are not.
#include "lib/plan/derive.h"

#include <algorithm>

#include "lib/code/solver.h"
#include "lib/plan/avoid.h"
#include "lib/plan/optimizer.h"

namespace weft {
namespace {

// Whether the code's tolerance alone shows that everything can be computed.
bool within_tolerance(const Code& code, const Bits& missing) {
  Bits strips;
  for (const u32 position : missing) strips.set(position / code.elements());
  return strips.count() <= code.tolerance();
}

// One attempt at a plan, with no operand in `missing`.
class PlanBuilder {
 public:
  PlanBuilder(const Equations& equations, const Request& request, const Bits& missing)
      : equations_(equations),
        code_(equations.code()),
        request_(request),
        missing_(missing),
        free_(request.cached | request.zero),
        solver_(equations, missing.list(), free_) {
    for (const u32 data : request.dirty) {
      for (const Entry entry : equations.dependents(data)) affected_.set(entry.index);
    }
  }

  // Finds the ways to every output, and says which have none.
  void find_ways(const Bits& writes, Plan& plan) {
    goals_.reserve(request_.read.count() + writes.count());
    for (const u32 data : request_.read) {
      if (!add_read(data)) plan.unreadable.set(data);
    }
    const size_t reads = goals_.size();
    for (const u32 position : writes) {
      if (add_write(position)) continue;
      if (request_.lost.test(position) || request_.repair.test(position))
        plan.unrepaired.set(position);
      if (!request_.lost.test(position) && affected_.test(position)) plan.refused = true;
    }
    plan.refused = plan.refused || !can_read_back(writes - plan.unrepaired);
    if (plan.refused) goals_.resize(reads);
  }

  // Positions with nowhere to go are not computed, but the plan says if they could not be.
  void check_unwritable(Plan& plan) {
    if (within_tolerance(code_, missing_)) return;
    for (const u32 position : (affected_ | request_.repair) & request_.unwritable) {
      field::Vector sum = stored_part(position, kCompute);
      if (!solver_.solve(sum)) plan.unrepaired.set(position);
    }
  }

  void choose(const Tuning& tuning, Plan& plan) {
    if (tuning.computed) {
      for (Goal& goal : goals_) {
        if (goal.has_choice && tuning.computed->test(goal.chosen().output.index))
          goal.method = kCompute;
      }
    } else {
      choose_methods(code_, request_, tuning.strategy, tuning.objective, goals_);
      exchange_equations(code_, request_, solver_, tuning.strategy, tuning.objective, goals_);
    }
    plan.data.reserve(request_.read.count());
    plan.writes.reserve(goals_.size() - (request_.read - plan.unreadable).count());
    for (Goal& goal : goals_) {
      Output& output = goal.chosen().output;
      for (const Term& term : output.terms) {
        if (!term.operand.fresh) plan.reads.set(term.operand.index);
      }
      (goal.is_write ? plan.writes : plan.data).push_back(std::move(output));
    }
    plan.reads -= request_.cached;
  }

  [[nodiscard]] Bits wanted_writes() const {
    return (affected_ | request_.repair) - request_.unwritable;
  }

 private:
  // The home if it will do; otherwise a copy in memory, then one that is not avoided, then any.
  [[nodiscard]] std::optional<u32> plain_source(u32 data) const {
    std::optional<u32> best;
    u32 best_rank = 0;
    for (const Entry entry : equations_.dependents(data)) {
      const u32 position = entry.index;
      if (!is_plain(code_.column(position)) || missing_.test(position)) continue;
      u32 rank = request_.avoid.test(position) ? 1 : 2;
      if (free_.test(position)) rank = 3;
      if (rank > 1 && code_.is_home(position)) return position;
      if (rank > best_rank) std::tie(best, best_rank) = std::pair(position, rank);
    }
    return best;
  }

  bool add_read(u32 data) {
    Goal goal;
    Derivation& way = goal.chosen();
    way.output.index = data;
    if (const std::optional<u32> source = plain_source(data)) {
      if (!request_.zero.test(*source)) way.output.terms.push_back({{.index = *source}});
    } else {
      way.sum = solver_.empty_sum();
      way.sum[equations_.variable(data)] = 1;
      if (!finish(way)) return false;
    }
    goals_.push_back(std::move(goal));
    return true;
  }

  bool add_write(u32 position) {
    Goal goal{.is_write = true};
    auto& [increment, compute] = goal.ways;
    increment.output.index = position;
    for (const Entry entry : code_.column(position)) {
      if (!request_.dirty.test(entry.index)) continue;
      increment.output.terms.push_back({{.fresh = true, .index = entry.index}, entry.coefficient});
    }
    const size_t dirty = increment.output.terms.size();
    const bool all_dirty = dirty == code_.column(position).size();
    // Plain data is written as it comes. For a parity of dirty data alone there is still a choice,
    // if a poor one, and a fixed strategy may take it.
    if (!all_dirty || dirty > 1) {
      if (dirty > 0) compute.output = increment.output;
      increment.sum = stored_part(position, kIncrement);
      if (!finish(increment)) return false;
      if (dirty > 0) {
        compute.sum = stored_part(position, kCompute);
        WEFT_CHECK(finish(compute));
        goal.has_choice = compute.output.terms != increment.output.terms;
      }
    }
    goals_.push_back(std::move(goal));
    return true;
  }

  // What the data that is not dirty contributes to a position: the sum of that data, or the
  // position's old contents less those of the dirty data.
  [[nodiscard]] field::Vector stored_part(u32 position, Method method) const {
    field::Vector sum = solver_.empty_sum();
    if (method == kIncrement) sum[position] = 1;
    for (const Entry entry : code_.column(position)) {
      if (request_.dirty.test(entry.index) != (method == kIncrement)) continue;
      sum[equations_.variable(entry.index)] ^= entry.coefficient;
    }
    return sum;
  }

  bool finish(Derivation& way) {
    if (!solver_.solve(way.sum)) return false;
    way.output = spell_out(way.output, way.sum, code_.positions(), request_.zero);
    return true;
  }

  [[nodiscard]] bool can_read_back(const Bits& written) const {
    const Bits gone = request_.lost - written - (request_.zero - affected_);
    if (within_tolerance(code_, gone)) return true;
    Solver afterwards(equations_, gone.list());
    for (const u32 data : request_.dirty) {
      field::Vector sum = afterwards.empty_sum();
      sum[equations_.variable(data)] = 1;
      if (!afterwards.solve(sum)) return false;
    }
    return true;
  }

  const Equations& equations_;
  const Code& code_;
  const Request& request_;
  const Bits& missing_;
  Bits free_;
  Bits affected_;
  Solver solver_;
  std::vector<Goal> goals_;
};

Plan derive_once(const Equations& equations, const Request& request, const Tuning& tuning) {
  const Bits free = request.cached | request.zero;
  const Bits missing = request.lost - free;
  Plan plan;
  PlanBuilder builder(equations, request, missing);
  builder.find_ways(builder.wanted_writes(), plan);
  builder.check_unwritable(plan);
  builder.choose(tuning, plan);

  const Bits avoid = request.avoid - free - missing;
  if (!(plan.reads & avoid).any()) return plan;
  const Bits needed = unavoidable(equations, plan, missing, avoid);
  if (needed == (plan.reads & avoid)) return plan;

  // The same outputs again, as if the avoided positions that are not needed were missing too.
  const Bits shunned = missing | (avoid - needed);
  Plan detour{.unrepaired = plan.unrepaired, .refused = plan.refused};
  PlanBuilder second(equations, request, shunned);
  second.find_ways(plan.refused ? Bits() : second.wanted_writes(), detour);
  second.choose(tuning, detour);
  return detour;
}

}  // namespace

Plan derive_plan(const Equations& equations, const Request& request, const Tuning& tuning) {
  Plan plan = derive_once(equations, request, tuning);
  if (tuning.strategy != Strategy::kExhaustive || tuning.computed) return plan;
  // The exchange of equations is a local search, and can end up better from a worse start.
  Plan other = derive_once(equations, request, {Strategy::kAuto, tuning.objective});
  const auto score = [&](const Plan& of) {
    return score_of(cost_of(equations.code(), request, of), tuning.objective);
  };
  return score(other) < score(plan) ? std::move(other) : std::move(plan);
}

}  // namespace weft
