#include "lib/array/members/candidate.h"

#include <algorithm>

namespace weft {
namespace {

// Three signs of a split brain. In each, `ours` is our record of the candidate, which we have as
// out.

// It confirmed a generation in which we say it had left already, so we went back in time.
bool outlived_its_departure(const MemberRecord& ours, const Candidate& candidate) {
  const State& theirs = candidate.state;
  const std::optional<MemberId> own = theirs.id_of(candidate.label.member);
  return theirs.confirmed >= ours.left && own && theirs.members.at(*own).admitted == ours.admitted;
}

// It was activated after it left us, and has retired a member that we had even then.
bool retired_one_of_ours(const State& state, const MemberRecord& ours, const State& theirs) {
  const auto retired = [&](const auto& entry) {
    const MemberRecord& member = entry.second;
    return member.presence == Presence::kIn &&
           member.admitted <= ours.behind.value_or(Sequence()) && member.admitted <= theirs.tail &&
           !theirs.id_of(member.uuid);
  };
  return theirs.confirmed >= ours.left && std::ranges::any_of(state.members, retired);
}

// It was written without a member that we have as in, and have not taken back since.
bool wrote_without_one_of_ours(const State& state, const MemberRecord& ours, const State& theirs) {
  return std::ranges::any_of(theirs.members, [&](const auto& entry) {
    const MemberRecord& missed = entry.second;
    const std::optional<MemberId> id = state.id_of(missed.uuid);
    if (!id || missed.uuid == ours.uuid || missed.presence == Presence::kIn) return false;
    const MemberRecord& member = state.members.at(*id);
    return missed.left <= theirs.confirmed && member.presence == Presence::kIn &&
           member.admitted <= missed.admitted;
  });
}

}  // namespace

Task<Result<Candidate>> read_candidate(DiskPtr disk) {
  Result<FoundLabel> found = co_await read_label(*disk);
  Result<State> state = found ? State::decode(found->label.state) : found.error();
  if (!state) co_return fail(state.error().code, "{}: {}", disk->path(), state.error().message);
  found->label.state = {};
  co_return Candidate{std::move(disk), std::move(found->label), std::move(*state),
                      found->good_copies};
}

bool diverged(const State& state, const Candidate& candidate) {
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  if (!id) return false;
  const MemberRecord& ours = state.members.at(*id);
  if (ours.presence == Presence::kIn) return false;
  return outlived_its_departure(ours, candidate) ||
         retired_one_of_ours(state, ours, candidate.state) ||
         wrote_without_one_of_ours(state, ours, candidate.state);
}

bool fits(const State& state, const Candidate& candidate, u64 journal_blocks) {
  const Areas& areas = candidate.label.areas;
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  return id && candidate.disk->size() >= areas.least_member_size() &&
         areas.journal_blocks == journal_blocks &&
         std::ranges::all_of(state.shapes, [&](const Shape& shape) {
           return !shape.uses(state.members.at(*id).replaces.value_or(*id)) ||
                  shape.ring <= areas.data_blocks;
         });
}

}  // namespace weft
