#include <algorithm>
#include <cmath>

#include "lib/base/random.h"
#include "lib/layout/domains.h"
#include "lib/layout/segments.h"

namespace weft {
namespace {

constexpr u32 kBatches = 40;
constexpr double kCooling = 0.9;
constexpr u64 kMovesPerStrip = 40;
constexpr u64 kMostWork = 24'000'000;  // Moves times the width.

class Annealer {
 public:
  Annealer(const LayoutSpec& spec, const std::vector<Segment>& segments)
      : spec_(spec),
        domains_(domain_indices(spec)),
        limit_(std::max(spec.tolerance, 1U)),
        squares_(spec.members, 1),
        shared_(size_t{spec.members} * spec.members) {
    if (!spec.read_costs.empty()) {
      // Scaled so that one schedule of temperatures suits any costs.
      const double least = std::ranges::min(spec.read_costs);
      for (u32 slot = 0; slot < spec.members; ++slot) {
        squares_[slot] = std::pow(spec.read_costs[slot] / least, 2);
      }
    }
    for (const Segment& segment : segments) {
      for (size_t i = 0; i < segment.slots.size(); ++i) {
        for (size_t j = i - i % spec.width; j < i; ++j)
          share(segment.slots[i], segment.slots[j], 1);
      }
    }
  }

  // Tries to exchange a strip with one of another stripe of its segment.
  void move(Segment& segment, double temperature) {
    const size_t i = random_.below(segment.slots.size());
    size_t j = random_.below(segment.slots.size());
    const ConstBytes first = stripe_at(segment, i);
    const ConstBytes second = stripe_at(segment, j);
    if (first.data() == second.data()) return;
    const u8 a = segment.slots[i];
    if (!fits(segment, second, segment.slots[j], a) || !fits(segment, first, a, segment.slots[j])) {
      // Where domains are full, only an exchange within one keeps the rule.
      const auto peer = std::ranges::find(second, domains_[a], [&](u8 x) { return domains_[x]; });
      if (peer == second.end()) return;
      j = static_cast<size_t>(&*peer - segment.slots.data());
      if (!fits(segment, second, *peer, a) || !fits(segment, first, a, *peer)) return;
    }
    const u8 b = segment.slots[j];
    const double rise = replace(first, a, b, 1) + replace(second, b, a, 1);
    if (rise <= 0 || random_.fraction() < std::exp(-rise / temperature)) {
      std::swap(segment.slots[i], segment.slots[j]);
    } else {
      replace(first, a, b, -1);
      replace(second, b, a, -1);
    }
  }

 private:
  [[nodiscard]] ConstBytes stripe_at(const Segment& segment, size_t strip) const {
    return ConstBytes(segment.slots).subspan(strip - strip % spec_.width, spec_.width);
  }

  [[nodiscard]] bool fits(const Segment& segment, ConstBytes stripe, u8 leaving, u8 coming) const {
    u32 peers = 0;
    for (const u8 slot : stripe) {
      if (slot == coming) return false;
      if (slot != leaving && domains_[slot] == domains_[coming]) ++peers;
    }
    for (const u8 slot : segment.spares) {
      if (domains_[slot] == domains_[coming]) ++peers;
    }
    return peers < limit_;
  }

  // These two return the rise in the objective.
  double share(u8 a, u8 b, int change) {
    int& count = shared_[size_t{std::min(a, b)} * spec_.members + std::max(a, b)];
    count += change;
    return (squares_[a] + squares_[b]) * change * (2 * count - change);
  }
  double replace(ConstBytes stripe, u8 leaving, u8 coming, int sign) {
    double rise = 0;
    for (const u8 slot : stripe) {
      if (slot != leaving) rise += share(leaving, slot, -sign) + share(coming, slot, sign);
    }
    return rise;
  }

  const LayoutSpec& spec_;
  std::vector<u32> domains_;
  u32 limit_;
  std::vector<double> squares_;  // Of the read costs.
  std::vector<int> shared_;
  Random random_{1};
};

}  // namespace

void anneal(const LayoutSpec& spec, std::vector<Segment>& segments) {
  u64 strips = 0;
  for (const Segment& segment : segments) strips += segment.slots.size();
  const u64 moves = std::min(strips * kMovesPerStrip, kMostWork / spec.width) / kBatches;
  Annealer annealer(spec, segments);
  double temperature = 12;
  size_t next = 0;
  for (u32 batch = 0; batch < kBatches; ++batch) {
    for (u64 i = 0; i < moves; ++i) {
      annealer.move(segments[next % segments.size()], temperature);
      ++next;
    }
    temperature *= kCooling;
  }
}

}  // namespace weft
