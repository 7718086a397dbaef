#include "lib/array/state/range_set.h"

#include <algorithm>

namespace weft {
namespace {

u64 end_of(const Range& range) { return range.offset + range.length; }

}  // namespace

bool RangeSet::add(Range range) {
  if (range.length == 0) return false;
  const auto first = std::ranges::lower_bound(ranges_, range.offset, {}, end_of);
  const auto last = std::ranges::upper_bound(ranges_, end_of(range), {}, &Range::offset);
  if (first != last) {
    if (first->offset <= range.offset && end_of(*first) >= end_of(range)) return false;
    const u64 offset = std::min(range.offset, first->offset);
    range = {offset, std::max(end_of(range), end_of(last[-1])) - offset};
  }
  ranges_.insert(ranges_.erase(first, last), range);
  bound();
  return true;
}

bool RangeSet::remove(Range range) {
  const auto first = std::ranges::upper_bound(ranges_, range.offset, {}, end_of);
  const auto last = std::ranges::lower_bound(ranges_, end_of(range), {}, &Range::offset);
  if (range.length == 0 || first >= last) return false;
  std::vector<Range> kept;
  if (first->offset < range.offset) kept.push_back({first->offset, range.offset - first->offset});
  if (end_of(last[-1]) > end_of(range))
    kept.push_back({end_of(range), end_of(last[-1]) - end_of(range)});
  ranges_.insert(ranges_.erase(first, last), kept.begin(), kept.end());
  bound();
  return true;
}

bool RangeSet::overlaps(Range range) const {
  const auto first = std::ranges::upper_bound(ranges_, range.offset, {}, end_of);
  return first != ranges_.end() && first->offset < end_of(range);
}

u64 RangeSet::total() const {
  u64 length = 0;
  for (const Range& range : ranges_) length += range.length;
  return length;
}

void RangeSet::bound() {
  if (ranges_.size() <= most_) return;
  auto best = ranges_.begin();
  for (auto at = best; at + 1 != ranges_.end(); ++at) {
    if (at[1].offset - end_of(*at) < best[1].offset - end_of(*best)) best = at;
  }
  best->length = end_of(best[1]) - best->offset;
  ranges_.erase(best + 1);
}

}  // namespace weft
