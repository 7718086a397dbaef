// A local search over which equations recover the missing positions, by pivoting as the simplex
// method does. An alternative is a sum that is always zero, so adding any multiple of it to a way
// keeps the way right; the multiple is chosen to cancel one tag, which retires that equation.
#include <algorithm>

#include "lib/base/random.h"
#include "lib/plan/optimizer.h"

namespace weft {
namespace {

// Work is counted in terms, or runs of kBytesPerStep in a dense sum: a millisecond or two in all.
constexpr u64 kSearchSteps = 200'000;
constexpr u64 kBytesPerStep = 16;
constexpr u32 kRestarts = 24;
constexpr u32 kTradesPerRestart = 3;

class ExchangeSearch {
 public:
  ExchangeSearch(const Code& code, const Request& request, Solver& solver, Objective objective,
                 std::vector<Goal>& goals, std::vector<Derivation*> ways)
      : request_(request),
        objective_(objective),
        positions_(code.positions()),
        first_tag_(solver.first_tag()),
        tally_(code, request),
        ways_(std::move(ways)),
        alternatives_(solver.take_alternatives()) {
    if (alternatives_.empty()) return;
    for (Goal& goal : goals) tally_.add(goal.chosen().output);
  }

  void descend() {
    for (bool improved = true; improved;) {
      improved = false;
      for (field::Vector& alternative : alternatives_) {
        for (u32 tag = first_tag_; tag < alternative.size() && steps_ < kSearchSteps; ++tag) {
          if (alternative[tag] == 0 || !trade(alternative, tag, false)) continue;
          improved = true;
          break;
        }
      }
    }
  }

  // Descends again from a few random trades away, and ends with the best outputs seen.
  void restart_often() {
    if (alternatives_.size() < 2) return;
    Random random(0);
    Score least = score();
    std::vector<Output> best = outputs();
    for (u32 restart = 0; restart < kRestarts && steps_ < kSearchSteps; ++restart) {
      for (u32 i = 0; i < kTradesPerRestart; ++i) trade_at_random(random);
      descend();
      if (score() >= least) continue;
      least = score();
      best = outputs();
    }
    for (size_t i = 0; i < ways_.size(); ++i) ways_[i]->output = std::move(best[i]);
  }

 private:
  [[nodiscard]] Score score() const { return score_of(tally_.cost(), objective_); }

  [[nodiscard]] std::vector<Output> outputs() const {
    std::vector<Output> all;
    all.reserve(ways_.size());
    for (const Derivation* way : ways_) all.push_back(way->output);
    return all;
  }

  void cancel(field::Vector& sum, const field::Vector& alternative, u32 tag) {
    field::add_multiple(sum, field::multiply(sum[tag], field::inverse(alternative[tag])),
                        alternative);
    steps_ += sum.size() / kBytesPerStep;
  }

  // Exchanges the ways in `trial_` with the present ones.
  void swap_trial() {
    for (auto& [way, other] : trial_) {
      tally_.remove(way->output);
      std::swap(*way, other);
      tally_.add(way->output);
      steps_ += way->output.terms.size();
    }
  }

  // Retires the equation of `tag` in favour of `alternative`, if that is cheaper or is `forced`.
  bool trade(const field::Vector& alternative, u32 tag, bool forced) {
    trial_.clear();
    steps_ += ways_.size();
    for (Derivation* way : ways_) {
      if (way->sum[tag] == 0) continue;
      field::Vector sum = way->sum;
      cancel(sum, alternative, tag);
      Output output = spell_out(way->output, sum, positions_, request_.zero);
      trial_.emplace_back(way, Derivation{std::move(output), std::move(sum)});
    }
    if (trial_.empty()) return false;
    const Score before = score();
    swap_trial();
    if (!forced && score() >= before) {
      swap_trial();
      return false;
    }
    for (field::Vector& other : alternatives_) {
      if (&other != &alternative && other[tag] != 0) cancel(other, alternative, tag);
    }
    return true;
  }

  void trade_at_random(Random& random) {
    const field::Vector& alternative = alternatives_[random.below(alternatives_.size())];
    const u32 tags = alternative.size() - first_tag_;
    const u32 start = random.below(tags);
    for (u32 i = 0; i < tags; ++i) {
      const u32 tag = first_tag_ + (start + i) % tags;
      if (alternative[tag] != 0 && trade(alternative, tag, true)) return;
    }
  }

  const Request& request_;
  Objective objective_;
  u32 positions_;
  u32 first_tag_;
  Tally tally_;
  std::vector<Derivation*> ways_;
  std::vector<field::Vector> alternatives_;
  std::vector<std::pair<Derivation*, Derivation>> trial_;
  u64 steps_ = 0;
};

}  // namespace

void exchange_equations(const Code& code, const Request& request, Solver& solver, Strategy strategy,
                        Objective objective, std::vector<Goal>& goals) {
  // The paper's two heuristics stay as it has them, so that the others can only do better.
  if (strategy == Strategy::kBaseline) return;
  if (strategy == Strategy::kGradient && std::ranges::any_of(goals, &Goal::has_choice)) return;
  std::vector<Derivation*> recovering;
  for (Goal& goal : goals) {
    const field::Vector& sum = goal.chosen().sum;
    if (!sum.empty() && std::any_of(sum.begin() + solver.first_tag(), sum.end(), std::identity())) {
      recovering.push_back(&goal.chosen());
    }
  }
  if (recovering.empty()) return;
  // Restarts pay where a whole strip of an array code is rebuilt: that plan is used many times.
  const bool rebuilding =
      !request.dirty.any() && code.elements() > 1 && recovering.size() >= code.elements();
  ExchangeSearch search(code, request, solver, objective, goals, std::move(recovering));
  search.descend();
  if (strategy == Strategy::kExhaustive || (rebuilding && objective == Objective::kBytes)) {
    search.restart_often();
  }
}

}  // namespace weft
