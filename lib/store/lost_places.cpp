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

// A move that has no block yet may never get its batch.
SegmentPlace lasting_place(const SegmentMove& move) {
  return move.moved.any() ? move.to : move.from;
}

// False unless the leaf is in memory and settable. A move's own writes go on meanwhile.
bool try_give_place(ChecksumTable& table, const Placement& placement, const Areas& areas,
                    SegmentNumber segment, SegmentPlace place) {
  const MemberBlock first = areas.start_of(segment);
  if (const SegmentMove* move = placement.move_of(segment)) {
    // Setting an older entry again would raise its sequence number, and a stale one pass for
    // current.
    const BlockEntry entry = table.try_get(first).value_or(kLostEntry);
    const bool is_recent = entry.sequence >= table.applied();
    return table.try_set(first, is_recent ? entry : kLostEntry, lasting_place(*move));
  }
  if (!table.try_set(first, kLostEntry, place)) return false;
  // No entry may vouch for what lies in a place that was chosen at will.
  for (MemberBlock block = first; block < areas.end_of(segment); ++block) {
    if (table.try_get(block).value_or(kLostEntry).checksum.stored())
      table.try_set(block, kLostEntry);
  }
  return true;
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
        place = lasting_place(*move);
      } else if (place == areas.end_place() || owned[place.value]) {
        continue;
      }
      owned[place.value] = true;
      lost[segment.value] = false;
      while (!try_give_place(table, placement, areas, segment, place) && !channel.failure()) {
        const bool settable = co_await table.make_settable(areas.start_of(segment));
        if (!settable) co_await sleep_for(kReadRetryDelay);
      }
    }
  }
}

}  // namespace weft
