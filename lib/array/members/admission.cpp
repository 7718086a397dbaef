#include "lib/array/members/admission.h"

#include <algorithm>
#include <tuple>

#include "lib/array/state/history.h"

namespace weft {
namespace {

MemberId id_of(const State& state, const Candidate& candidate) {
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  WEFT_CHECK(id.has_value());
  return *id;
}

// No change up to this sequence number is missing on any of its cells. 0 if nothing is known.
Sequence complete_to(const State& state, const Candidate& candidate) {
  const MemberRecord* own = own_record(candidate);
  if (own == nullptr) return {};
  const MemberRecord& ours = state.members.at(id_of(state, candidate));
  const Sequence to = std::min(
      {ours.behind.value_or(state.tail), candidate.state.tail, own->behind.value_or(state.tail)});
  return to < state.moved ? Sequence() : to;
}

// The cells of its own slot hold every change before this, and the others can show it.
std::optional<Sequence> intact_before(const State& state, const Candidate& candidate) {
  const MemberRecord* own = own_record(candidate);
  const MemberRecord& ours = state.members.at(id_of(state, candidate));
  if (own == nullptr || !ours.intact) return std::nullopt;
  const State& theirs = candidate.state;
  const bool was_whole =
      !own->behind && !own->replaces && !theirs.has_spared_slot(id_of(theirs, candidate));
  if (!own->intact && !was_whole) return std::nullopt;
  const Sequence before = std::min(*ours.intact, own->intact.value_or(theirs.tail));
  return before >= state.witnessed_from ? std::optional(before) : std::nullopt;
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
  if (relate(state, candidate.state).kinship != Kinship::kSame) return false;
  const Sequence to = complete_to(state, candidate);
  // It has more if the others are the ones that went back, to images of themselves.
  if (candidate.label.root.page.sequence > to) return false;
  return to != Sequence() && state.written && *state.written <= to;
}

Trust trust_in(const State& state, const Candidate& candidate) {
  if (relate(state, candidate.state).kinship != Kinship::kSame) return {};
  const MemberRecord* own = own_record(candidate);
  Trust trust{.behind = complete_to(state, candidate),
              .intact = intact_before(state, candidate),
              .restored = progress_with(state, candidate.state),
              .unrepaired = candidate.state.unrepaired,
              .damaged_table = own != nullptr && own->damaged_table};

  // Neither its own label nor the array's is believed beyond the other.
  const MemberRecord& ours = state.members.at(id_of(state, candidate));
  WEFT_CHECK(trust.behind <= candidate.state.tail);
  WEFT_CHECK(trust.behind <= ours.behind.value_or(state.tail));
  WEFT_CHECK(!trust.intact || trust.intact <= ours.intact);

  if (missed_nothing(state, candidate)) trust.behind.reset();
  return trust;
}

}  // namespace weft
