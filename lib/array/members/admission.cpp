#include "lib/array/members/admission.h"

#include <algorithm>
#include <tuple>

namespace weft {
namespace {

// Null if it left before its own label came to list it.
const MemberRecord* own_record(const Candidate& candidate) {
  const std::optional<MemberId> own = candidate.state.id_of(candidate.label.member);
  return own ? &candidate.state.members.at(*own) : nullptr;
}

MemberId id_of(const State& state, const Candidate& candidate) {
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  WEFT_CHECK(id.has_value());
  return *id;
}

// No change up to this sequence number is missing on any of its cells. 0 if nothing is known.
Sequence complete_to(const State& state, const Candidate& candidate) {
  const MemberRecord* own = own_record(candidate);
  if (own == nullptr) return {};
  const MemberRecord& held = state.members.at(id_of(state, candidate));
  const Sequence to = std::min(
      {held.behind.value_or(state.tail), candidate.state.tail, own->behind.value_or(state.tail)});
  return to < state.moved ? Sequence() : to;
}

std::optional<Sequence> intact_before(const State& state, const Candidate& candidate) {
  const MemberRecord* own = own_record(candidate);
  const MemberRecord& held = state.members.at(id_of(state, candidate));
  if (own == nullptr || !held.intact) return std::nullopt;
  const State& theirs = candidate.state;
  const bool was_whole =
      !own->behind && !own->replaces && !theirs.has_spared_slot(id_of(theirs, candidate));
  if (!own->intact && !was_whole) return std::nullopt;
  const Sequence before = std::min(*held.intact, own->intact.value_or(theirs.tail));
  return before >= state.witnessed_from ? std::optional(before) : std::nullopt;
}

// Whether a rebuild or a copy under way writes to this member.
bool is_a_target(const State& state, MemberId id) {
  return std::ranges::any_of(state.shapes, [&](const Shape& shape) {
    const std::optional<Slot> slot = shape.target.slot_of(id);
    if (!slot) return false;
    const auto is_being_spared = [&](const std::optional<Slot>& spared) {
      return spared && !shape.current.spares(*spared);
    };
    return std::ranges::any_of(shape.target.sparing, is_being_spared) ||
           shape.current.members[slot->value] != id ||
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
  const Sequence to = complete_to(state, candidate);
  // It has more if the others are the ones that went back, to images of themselves.
  if (candidate.label.root.page.sequence > to) return false;
  return to != Sequence() && state.written && *state.written <= to;
}

void admit(State& state, const Candidate& candidate, Sequence sequence, bool apart) {
  const MemberId id = id_of(state, candidate);
  const bool whole = !apart && missed_nothing(state, candidate);
  const Sequence behind = apart ? Sequence() : complete_to(state, candidate);
  const std::optional<Sequence> intact = apart ? std::nullopt : intact_before(state, candidate);

  MemberRecord& member = state.members.at(id);
  member.presence = Presence::kIn;
  member.admitted = sequence;
  member.behind = whole ? std::nullopt : std::optional(behind);
  member.intact = whole && !state.has_spared_slot(id) ? std::nullopt : intact;
  member.caught_up = {};
  member.path = candidate.disk->path();
  member.size = candidate.disk->size();
  if (is_a_target(state, id))
    state.set_back_restore(apart ? RestoreProgress() : progress_with(state, candidate.state));
  if (apart) return;

  // The repairs that were made since its table was saved did not reach it.
  for (const Range& range : candidate.state.unrepaired.ranges()) state.unrepaired.add(range);
  if (const MemberRecord* own = own_record(candidate); own != nullptr && own->damaged_table)
    member.damaged_table = true;
}

}  // namespace weft
