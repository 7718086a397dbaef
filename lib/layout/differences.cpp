#include "lib/layout/differences.h"

#include <algorithm>
#include <numeric>

namespace weft {
namespace {

// Over all differences but 0.
double peak_over_mean(const std::vector<int>& loads) {
  const double total = std::accumulate(loads.begin() + 1, loads.end(), 0.0);
  const double peak = *std::max_element(loads.begin() + 1, loads.end());
  return total == 0 ? 1 : peak * static_cast<double>(loads.size() - 1) / total;
}

}  // namespace

DifferenceSearch::DifferenceSearch(const LayoutSpec& spec, const Pattern& pattern,
                                   const Permutations& sums)
    : members_(spec.members),
      spares_(spec.spares),
      rows_(pattern.rows),
      differences_(sums.size()),
      shared_(sums.size()),
      tally_(members_),
      writes_(members_) {
  for (u32 d = 0; d < members_; ++d) {
    for (u32 b = 0; b < members_; ++b) {
      differences_[sums[d * members_ + b] * members_ + b] = static_cast<u8>(d);
    }
  }
  for (size_t i = 0; i < pattern.strips.size(); ++i) {
    for (size_t j = i - i % spec.width; j < i; ++j) {
      ++shared_[pattern.strips[i].column * members_ + pattern.strips[j].column];
      ++shared_[pattern.strips[j].column * members_ + pattern.strips[i].column];
    }
  }
}

// Spare 0 gets no writes from a member that holds another spare, so those take every difference
// from it in turn. The other columns start shuffled.
Permutations DifferenceSearch::start() {
  Permutations base = identity(members_);
  if (spares_ > 1) {
    std::rotate(base.begin() + 1, base.begin() + 1 + count() * (spares_ - 1) % (members_ - 1),
                base.end());
  }
  for (u32 i = members_ - 1; i > spares_; --i) {
    std::swap(base[i], base[random_.between(spares_, i)]);
  }
  return base;
}

u64 DifferenceSearch::swap(Permutations& base, u32 a, u32 b, std::vector<int>& tally) const {
  const int* with_a = &shared_[size_t{a} * members_];
  const int* with_b = &shared_[size_t{b} * members_];
  for (u32 c = spares_; c < members_; ++c) {
    const int moved = with_a[c] - with_b[c];
    if (moved == 0 || c == a || c == b) continue;
    tally[difference(base[a], base[c])] -= moved;
    tally[difference(base[b], base[c])] += moved;
  }
  std::swap(base[a], base[b]);
  u64 squares = 0;
  for (u32 d = 1; d < members_; ++d) {
    const auto reads = std::int64_t{tally[d]} + tally[difference(0, d)];
    squares += static_cast<u64>(reads * reads);
  }
  return squares;
}

void DifferenceSearch::add_base(u32 steps) {
  Permutations base = start();
  for (u32 a = spares_; a < members_; ++a) {
    for (u32 b = spares_; b < a; ++b) {
      tally_[difference(base[a], base[b])] += shared_[a * members_ + b];
    }
    if (spares_ > 0) writes_[difference(base[0], base[a])] += static_cast<int>(rows_);
  }
  const u64 total = 2 * std::accumulate(tally_.begin(), tally_.end(), u64{0});
  const u64 mean = total / (members_ - 1);
  const u64 least = mean * mean * (members_ - 1) + total % (members_ - 1) * (2 * mean + 1);

  // Late acceptance: a swap stays if the result is no worse than now, or than some steps ago.
  u64 current = swap(base, spares_, spares_, tally_);
  u64 best = current;
  std::vector<u64> history(steps / 256 + 1, current);
  Permutations best_base = base;
  std::vector<int> tally = tally_;
  std::vector<int> trial;
  for (u32 step = 0; step < steps && best > least; ++step) {
    const auto a = static_cast<u32>(random_.between(spares_, members_ - 1));
    const auto b = static_cast<u32>(random_.between(spares_, members_ - 1));
    trial = tally;
    const u64 squares = swap(base, a, b, trial);
    u64& earlier = history[step % history.size()];
    if (squares <= std::max(current, earlier)) {
      current = squares;
      tally.swap(trial);
    } else {
      std::swap(base[a], base[b]);
    }
    earlier = current;
    if (current < best) {
      best = current;
      best_base = base;
      tally_ = tally;
    }
  }
  bases_.insert(bases_.end(), best_base.begin(), best_base.end());
}

double DifferenceSearch::read_imbalance() const {
  std::vector<int> loads(members_);
  for (u32 d = 1; d < members_; ++d) loads[d] = tally_[d] + tally_[difference(0, d)];
  return peak_over_mean(loads);
}

double DifferenceSearch::rebuild_imbalance() const {
  std::vector<int> loads = writes_;
  for (u32 d = 1; d < members_; ++d) loads[d] += tally_[d] + tally_[difference(0, d)];
  return peak_over_mean(loads);
}

}  // namespace weft
