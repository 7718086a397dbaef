#include "lib/store/lost_places.h"

#include <vector>

namespace weft {
namespace {

constexpr BlockEntry kLostEntry{Checksum::lost()};

Task<SegmentPlace> listed_place(const Channel& channel, ChecksumTable& table, const Areas& areas,
                                SegmentNumber segment) {
  for (bool settable = false;;) {
    const SegmentPlace place = co_await table.place(segment);
    if (place != kUnknownPlace || settable || channel.failure()) co_return place;
    settable = co_await table.make_settable(areas.start_of(segment));
    if (!settable) co_await sleep_for(kReadRetryDelay);
  }
}

// No entry may vouch for what lies in a place that was chosen at will.
Task<> drop_entries(ChecksumTable& table, const Areas& areas, SegmentNumber segment) {
  for (MemberBlock block = areas.start_of(segment); block < areas.end_of(segment); ++block) {
    std::optional<BlockEntry> entry = table.try_get(block);
    if (!entry) entry = co_await table.get(block);
    if (entry->checksum.stored()) co_await table.set(block, kLostEntry);
  }
}

}  // namespace

Task<> reassign_lost_places(const Channel& channel, ChecksumTable& table,
                            const Placement& placement, const Areas& areas) {
  const SegmentNumber end = areas.regions.back().end_segment;
  std::vector<bool> owned(areas.end_place().value);
  std::vector<bool> lost(end.value);
  for (SegmentNumber segment; segment < end; ++segment) {
    std::optional<SegmentPlace> place = table.try_place(segment);
    if (!place || place == kUnknownPlace)
      place = co_await listed_place(channel, table, areas, segment);
    if (channel.failure()) co_return;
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
    for (SegmentNumber segment; segment < end && !channel.failure(); ++segment) {
      if (!lost[segment.value]) continue;
      while (next < areas.end_place() && owned[next.value]) ++next;
      SegmentPlace place = at_home ? areas.home(segment) : next;
      if (const SegmentMove* move = placement.move_of(segment)) {
        place = move->moved.any() ? move->to : move->from;  // Its batch may never come.
      } else if (place == areas.end_place() || owned[place.value]) {
        continue;
      }
      owned[place.value] = true;
      lost[segment.value] = false;
      if (placement.move_of(segment) == nullptr) co_await drop_entries(table, areas, segment);
      co_await table.set(areas.start_of(segment), kLostEntry, place);
    }
  }
}

}  // namespace weft
