#include "lib/model/rebuild_time.h"

#include <algorithm>
#include <cmath>

namespace weft {
namespace {

// A seek of a few tracks, as a share of a full stroke. Most of it is the head settling.
constexpr double kShortSeek = 1.0 / 16;

// Otherwise the replacement takes every write, in order, however the reads are spread.
bool rebuilds_into_spares(const LayoutSpec& spec) { return spec.spares > 0 && spec.tolerance > 0; }

}  // namespace

// A gap is read through or passed over, whichever is quicker. It is longer than n tiles with the
// chance q^(n + 1), so its mean cost is the sum of those chances up to the cost of passing over.
double passes_to_move(double wanted, u64 tile, const Drive& drive) {
  if (wanted <= 0 || wanted >= 1) return std::max(wanted, 0.0);
  const double tile_time = static_cast<double>(tile) / drive.rate;
  const double jump = (kShortSeek * drive.seek + drive.revolution / 2) / tile_time;  // In tiles.
  const double q = 1 - wanted;
  const double whole = std::floor(jump);
  const double gap =
      q * (1 - std::pow(q, whole)) / wanted + (jump - whole) * std::pow(q, whole + 1);
  return wanted * (1 + gap);
}

double speedup_without_seeks(const LayoutSpec& spec, const Balance& balance) {
  return rebuilds_into_spares(spec) ? 1 / balance.rebuild.busiest : 1;
}

double rebuild_speedup(const Geometry& geometry, const Balance& balance, const Drive& drive,
                       bool rotating) {
  const LayoutSpec& spec = geometry.layout->spec();
  if (!rotating || !rebuilds_into_spares(spec)) return speedup_without_seeks(spec, balance);
  return kRebuildEfficiency /
         passes_to_move(balance.rebuild.busiest, geometry.strip * spec.tile, drive);
}

}  // namespace weft
