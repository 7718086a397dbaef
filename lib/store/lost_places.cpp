#include "lib/store/lost_places.h"

#include <vector>

namespace weft {
namespace {

Task<SegmentPlace> listed_place(ChecksumTable& table, const Areas& areas, SegmentNumber segment) {
  for (bool settable = false;;) {
    const SegmentPlace place = co_await table.place(segment);
    if (place != kUnknownPlace || settable) co_return place;
    settable = co_await table.make_settable(areas.start_of(segment));
    if (!settable) co_await sleep_for(kReadRetryDelay);
  }
}

}  // namespace

Task<> reassign_lost_places(ChecksumTable& table, const Placement& placement, const Areas& areas) {
  const SegmentNumber end = areas.regions.back().end_segment;
  std::vector<bool> owned(areas.end_place().value);
  std::vector<bool> lost(end.value);
  for (SegmentNumber segment; segment < end; ++segment) {
    std::optional<SegmentPlace> place = table.try_place(segment);
    if (!place || place == kUnknownPlace) place = co_await listed_place(table, areas, segment);
    if (place == kUnknownPlace) {
      lost[segment.value] = true;
    } else {
      owned[place->value] = true;
    }
  }
  // Last, since a segment that has begun to move meanwhile is among these until a checkpoint.
  for (const SegmentPlace place : placement.held_places()) owned[place.value] = true;

  // Homes first, where the contents may still lie to be salvaged.
  for (const bool at_home : {true, false}) {
    SegmentPlace next;
    for (SegmentNumber segment; segment < end; ++segment) {
      if (!lost[segment.value]) continue;
      while (next < areas.end_place() && owned[next.value]) ++next;
      SegmentPlace place = at_home ? areas.home(segment) : next;
      if (const SegmentMove* move = placement.move_of(segment)) {
        place = move->to;
      } else if (place == areas.end_place() || owned[place.value]) {
        continue;
      }
      owned[place.value] = true;
      lost[segment.value] = false;
      const BlockEntry unknown{Checksum::lost()};
      co_await table.set(areas.start_of(segment), unknown, place);
    }
  }
}

}  // namespace weft
