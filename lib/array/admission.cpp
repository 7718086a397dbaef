#include "lib/array/admission.h"

#include <algorithm>
#include <tuple>

namespace weft {
namespace {

// Null if it left before its own label came to list it.
const SeatState* own_seat(const Candidate& candidate) {
  const std::optional<Seat> own = candidate.state.seat_of(candidate.label.member);
  return own ? &candidate.state.roster.at(*own) : nullptr;
}

Seat seat_of(const State& state, const Candidate& candidate) {
  const std::optional<Seat> seat = state.seat_of(candidate.label.member);
  WEFT_CHECK(seat.has_value());
  return *seat;
}

// No change up to this stamp is missing on any of its cells. 0 if nothing is known.
Stamp complete_to(const State& state, const Candidate& candidate) {
  const SeatState* own = own_seat(candidate);
  if (own == nullptr) return {};
  const SeatState& held = state.roster.at(seat_of(state, candidate));
  const Stamp to = std::min(
      {held.behind.value_or(state.tail), candidate.state.tail, own->behind.value_or(state.tail)});
  return to < state.moved ? Stamp() : to;
}

std::optional<Stamp> intact_before(const State& state, const Candidate& candidate) {
  const SeatState* own = own_seat(candidate);
  const SeatState& held = state.roster.at(seat_of(state, candidate));
  if (own == nullptr || !held.intact) return std::nullopt;
  const State& theirs = candidate.state;
  const bool was_whole =
      !own->behind && !own->replaces && !theirs.has_spared_slot(seat_of(theirs, candidate));
  if (!own->intact && !was_whole) return std::nullopt;
  const Stamp before = std::min(*held.intact, own->intact.value_or(theirs.tail));
  return before >= state.witnessed_from ? std::optional(before) : std::nullopt;
}

// Whether a rebuild or a copy under way writes to this member.
bool is_a_target(const State& state, Seat seat) {
  return std::ranges::any_of(state.shapes, [&](const Shape& shape) {
    const std::optional<Slot> slot = shape.target.slot_of(seat);
    if (!slot) return false;
    const auto is_being_spared = [&](const std::optional<Slot>& spared) {
      return spared && !shape.current.spares(*spared);
    };
    return std::ranges::any_of(shape.target.sparing, is_being_spared) ||
           shape.current.seats[slot->value] != seat ||
           (shape.current.spares(*slot) && !shape.target.spares(*slot));
  });
}

// Its own label says how far the restore had got when its table was last saved.
RestoreProgress progress_with(const State& state, const State& theirs) {
  const auto same_move = [](const Shape& a, const Shape& b) {
    return a.current == b.current && a.target == b.target && a.since == b.since;
  };
  if (!std::ranges::equal(state.shapes, theirs.shapes, same_move)) return {};
  return std::min(state.restored, theirs.restored, [](const auto& a, const auto& b) {
    const auto rank = [](const RestoreProgress& progress) {
      return std::tuple(progress.shape, progress.level == 0 ? 0 : kMaxMembers + 1 - progress.level,
                        progress.cursor);
    };
    return rank(a) < rank(b);
  });
}

}  // namespace

bool missed_nothing(const State& state, const Candidate& candidate) {
  const Stamp to = complete_to(state, candidate);
  // It has more if the others are the ones that went back, to images of themselves.
  if (candidate.label.root.page.stamp > to) return false;
  return to != Stamp() && state.written && *state.written <= to;
}

void admit(State& state, const Candidate& candidate, Stamp stamp, bool apart) {
  const Seat seat = seat_of(state, candidate);
  const bool whole = !apart && missed_nothing(state, candidate);
  const Stamp behind = apart ? Stamp() : complete_to(state, candidate);
  const std::optional<Stamp> intact = apart ? std::nullopt : intact_before(state, candidate);

  SeatState& member = state.roster.at(seat);
  member.presence = Presence::kIn;
  member.admitted = stamp;
  member.behind = whole ? std::nullopt : std::optional(behind);
  member.intact = whole && !state.has_spared_slot(seat) ? std::nullopt : intact;
  member.caught_up = {};
  member.path = candidate.disk->path();
  member.size = candidate.disk->size();
  if (is_a_target(state, seat))
    state.set_back_restore(apart ? RestoreProgress() : progress_with(state, candidate.state));
  if (apart) return;

  // The repairs that were made since its table was saved did not reach it.
  for (const Range& range : candidate.state.unrepaired.ranges()) state.unrepaired.add(range);
  if (const SeatState* own = own_seat(candidate); own != nullptr && own->damaged_table)
    member.damaged_table = true;
}

}  // namespace weft
