#include "lib/plan/optimizer.h"

#include <algorithm>
#include <bit>

namespace weft {
namespace {

// The terms that an exhaustive search may count: a few milliseconds' worth.
constexpr u64 kExhaustiveTerms = 1'000'000;

class Chooser {
 public:
  Chooser(const Code& code, const Request& request, Objective objective, std::vector<Goal>& goals)
      : objective_(objective), tally_(code, request) {
    for (Goal& goal : goals) {
      if (goal.has_choice) {
        open_.push_back(&goal);
      } else {
        tally_.add(goal.chosen().output);
      }
    }
  }

  // Decides one parity after another, by the cost of those decided so far. Ties go to increment.
  void gradient() {
    for (Goal* goal : open_) {
      tally_.add(goal->chosen().output);
      const Score increment = score();
      set(*goal, kCompute);
      const Score compute = score();
      if (std::pair(increment[0], increment[1]) <= std::pair(compute[0], compute[1])) {
        set(*goal, kIncrement);
      }
    }
  }

  // Keeps the cheapest of the present choice, all increment and all compute.
  void try_uniform() {
    std::vector<Method> best;
    best.reserve(open_.size());
    for (const Goal* goal : open_) best.push_back(goal->method);
    Score least = score();
    for (const Method method : {kIncrement, kCompute}) {
      for (Goal* goal : open_) set(*goal, method);
      if (score() >= least) continue;
      least = score();
      std::ranges::fill(best, method);
    }
    for (size_t i = 0; i < open_.size(); ++i) set(*open_[i], best[i]);
  }

  // Tries every choice if there is time, and otherwise every choice within each of several groups.
  void try_all() {
    u64 terms = 0;
    for (const Goal* goal : open_) {
      for (const Derivation& way : goal->ways) terms += way.output.terms.size() + 1;
    }
    u32 group = 1;
    while (group < open_.size() && (terms << (group + 1)) / (group + 1) <= kExhaustiveTerms)
      ++group;
    for (size_t first = 0; first < open_.size(); first += group) {
      try_group(std::span(open_).subspan(first, std::min<size_t>(group, open_.size() - first)));
    }
  }

 private:
  [[nodiscard]] Score score() const { return score_of(tally_.cost(), objective_); }

  void set(Goal& goal, Method method) {
    if (goal.method == method) return;
    tally_.remove(goal.chosen().output);
    goal.method = method;
    tally_.add(goal.chosen().output);
  }
  void flip(Goal& goal) { set(goal, goal.method == kIncrement ? kCompute : kIncrement); }

  // In Gray code order, so that each step changes one goal.
  void try_group(std::span<Goal* const> group) {
    Score least = score();
    u32 flipped = 0;
    u32 best = 0;
    for (u32 step = 1; step < 1U << group.size(); ++step) {
      const u32 i = std::countr_zero(step);
      flip(*group[i]);
      flipped ^= 1U << i;
      if (score() >= least) continue;
      least = score();
      best = flipped;
    }
    for (u32 i = 0; i < group.size(); ++i) {
      if (((flipped ^ best) >> i & 1) != 0) flip(*group[i]);
    }
  }

  Objective objective_;
  Tally tally_;
  std::vector<Goal*> open_;
};

}  // namespace

void choose_methods(const Code& code, const Request& request, Strategy strategy,
                    Objective objective, std::vector<Goal>& goals) {
  if (std::ranges::none_of(goals, &Goal::has_choice)) return;
  if (strategy == Strategy::kBaseline) {
    // Old data without a home is no easier to come by than the rest, so it is never incremented.
    bool compute = 2 * request.dirty.count() > code.data_elements();
    for (const u32 data : request.dirty) compute = compute || !code.home(data);
    for (Goal& goal : goals) goal.method = goal.has_choice && compute ? kCompute : kIncrement;
    return;
  }
  Chooser chooser(code, request, objective, goals);
  chooser.gradient();
  if (strategy != Strategy::kGradient) chooser.try_uniform();
  if (strategy == Strategy::kExhaustive) chooser.try_all();
}

}  // namespace weft
