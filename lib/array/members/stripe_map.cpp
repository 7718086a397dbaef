#include "lib/array/members/stripe_map.h"

#include <algorithm>

namespace weft {
namespace {

StripLocation locate_cell(const Membership& members, const Shape& shape,
                          const Assignment& assignment, Cell cell) {
  const MemberId id = assignment.members[cell.slot.value];
  StripLocation location{.member = members.member(id), .id = id, .depth = shape.depth_of(cell.row)};
  if (!members.anyone_behind()) return location;
  if (const MemberRecord& record = members.state().members.at(id); record.behind) {
    location.trusted_from = record.admitted;
    location.complete_to = *record.behind;
  }
  return location;
}

// A strip's home cell has never held another strip of this shape. A spare cell may have.
void set_intact(const State& state, const Shape& shape, Stripe stripe, StripeMap& map) {
  boost::container::small_vector<Cell, 16> homes(map.size());
  shape.layout().place(stripe, {}, std::span(homes.data(), homes.size()));
  for (size_t strip = 0; strip < map.size(); ++strip) {
    for (const Side side : kSides) {
      StripLocation& location = map[strip][side];
      if (location.member == nullptr || location.in_sync()) continue;
      const bool home = location.id == shape.current.members[homes[strip].slot.value] &&
                        location.depth == shape.depth_of(homes[strip].row);
      if (!home && side == kCurrent && location.complete_to == Sequence()) continue;
      location.intact = state.members.at(location.id).intact.value_or(Sequence());
      if (!home && side == kTarget) location.owned_from = shape.since;
    }
  }
}

// The first depth in [from, end) that may pass the filter, or `end`.
Task<u64> next_depth(Member& member, const Shape& shape, u64 from, u64 end, ScanFilter filter) {
  while (from < end) {
    const MemberBlock first = shape.at_depth(from);
    const MemberBlock last = first + std::min(end - from, shape.ring - first.value);
    const MemberBlock found = co_await member.find(first, last, filter);
    from += found - first;
    if (found != last) break;
  }
  co_return from;
}

}  // namespace

StripeMap map_stripe(const Membership& members, const Shape& shape, Stripe stripe) {
  const u32 width = shape.code().width();
  StripeMap map(width);
  boost::container::small_vector<Cell, 16> storage(width);
  const std::span<Cell> cells(storage.data(), width);
  shape.layout().place(stripe, shape.current.sparing, cells);
  for (u32 strip = 0; strip < width; ++strip)
    map[strip][kCurrent] = locate_cell(members, shape, shape.current, cells[strip]);
  if (shape.moving()) {
    shape.layout().place(stripe, shape.target.sparing, cells);
    for (u32 strip = 0; strip < width; ++strip) {
      const StripLocation& current = map[strip][kCurrent];
      StripLocation target = locate_cell(members, shape, shape.target, cells[strip]);
      if (target.id == current.id && target.depth == current.depth) continue;
      target.trusted_from = std::max(target.trusted_from, shape.since);
      target.complete_to = Sequence();
      map[strip][kTarget] = target;
    }
  }
  if (members.anyone_intact()) set_intact(members.state(), shape, stripe, map);
  return map;
}

// A change to a stripe shows on more strips than the code can lose, so the live members see it.
Task<Stripe> next_stripe(const Membership& members, const Shape& shape, Stripe from, Stripe end,
                         ScanFilter filter) {
  if (!members.whole() || from >= end) co_return std::min(from, end);
  const u64 first = shape.first_depth(from);
  u64 nearest = shape.end_depth(end);
  for (const MemberId id : std::vector(members.open_ids())) {
    if (Member* found = members.live(id); found != nullptr && shape.uses(id))
      nearest = co_await next_depth(*found, shape, first, nearest, filter);
  }
  if (members.has_unrecorded_failure() || members.mode() == Mode::kSuspended) co_return from;
  co_return std::clamp(shape.stripe_reaching(nearest), from, end);
}

}  // namespace weft
