#include "tools/bench/shelf/mechanics.h"

#include <algorithm>
#include <cmath>

namespace weft {

Duration passage_time(const DriveSpec& spec, u64 place) {
  return Duration(place / spec.track * (spec.revolution + spec.head_switch).count() +
                  place % spec.track * spec.revolution.count() / spec.track);
}

Duration seek_time(const DriveSpec& spec, u64 from, u64 to) {
  if (from > to) std::swap(from, to);
  if (spec.head_switch == Duration() && to - from < spec.track) return {};
  const u64 cylinder = spec.track * spec.heads;
  const u64 distance = to / cylinder - from / cylinder;
  if (distance == 0) return from / spec.track == to / spec.track ? Duration() : spec.head_switch;
  // The root of the distance between two uniform points in [0, 1] has a mean of 8/15.
  const double root = std::sqrt(1.0 * (distance - 1) * cylinder / spec.capacity);
  return spec.least_seek +
         std::chrono::duration_cast<Duration>((spec.mean_seek - spec.least_seek) * (root * 15 / 8));
}

Duration positioning_time(const DriveSpec& spec, u64 from, u64 to, Duration start, bool write) {
  if (!spec.rotating) return from == to ? Duration() : write ? spec.write_jump : spec.read_jump;
  // A place that rounding has put just behind the head costs no turn.
  constexpr Duration kRounding{200};
  const Duration seek = seek_time(spec, from, to);
  const Duration wait = (passage_time(spec, to) - start - seek + kRounding) % spec.revolution;
  return seek + (wait + spec.revolution) % spec.revolution - kRounding;
}

}  // namespace weft
