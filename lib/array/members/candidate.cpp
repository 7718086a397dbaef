#include "lib/array/members/candidate.h"

#include <algorithm>

#include "lib/array/state/history.h"

namespace weft {
namespace {

// Labels at the end alone are this disk's only if it has the size that they were written for.
bool has_its_size(const Candidate& candidate) {
  const u64 size = candidate.disk->size();
  const Areas& areas = candidate.label.areas;
  const MemberRecord* own = own_record(candidate);
  if (own != nullptr) return own->size == size;
  if (!areas.segmented()) return Areas::within(size, areas.journal_blocks) == areas;
  return areas.usable_blocks(size) == areas.data_blocks && areas.grown(size) == areas;
}

// Three signs of a split brain that need no history, and so show in the labels of any release. In
// each, `ours` is our record of the candidate, which we have as out.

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

Task<Result<Candidate>> read_any_label(DiskPtr disk) {
  Result<FoundLabel> found = co_await read_label(*disk);
  Result<State> state = found ? State::decode(found->label.state) : found.error();
  if (!state) co_return fail(state.error().code, "{}: {}", disk->path(), state.error().message);
  found->label.state = {};
  co_return Candidate{disk, std::move(found->label), std::move(*state), found->good_copies,
                      found->at_front};
}

Task<Result<Candidate>> read_candidate(DiskPtr disk) {
  Result<Candidate> candidate = co_await read_any_label(disk);
  if (!candidate || candidate->at_front || has_its_size(*candidate)) co_return candidate;
  co_return fail(
      Errc::kRefused,
      "{} is not a member of '{}', though one of another size ends where it does, as its "
      "last partition would; name that instead",
      disk->path(), candidate->state.name);
}

const MemberRecord* own_record(const Candidate& candidate) {
  const std::optional<MemberId> own = candidate.state.id_of(candidate.label.member);
  return own ? &candidate.state.members.at(*own) : nullptr;
}

bool diverged(const State& state, const Candidate& candidate) {
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  if (!id) return false;
  if (relate(state, candidate.state).kinship == Kinship::kParted) return true;
  const MemberRecord& ours = state.members.at(*id);
  if (ours.presence == Presence::kIn) return false;
  return outlived_its_departure(ours, candidate) ||
         retired_one_of_ours(state, ours, candidate.state) ||
         wrote_without_one_of_ours(state, ours, candidate.state);
}

Fit fit_of(const State& state, const Candidate& candidate, u64 journal_blocks) {
  const Areas& areas = candidate.label.areas;
  const std::optional<MemberId> id = state.id_of(candidate.label.member);
  if (!id || areas.journal_blocks != journal_blocks) return Fit::kNone;
  u64 ring = 1;
  for (const Shape& shape : state.shapes) {
    if (shape.uses(state.members.at(*id).replaces.value_or(*id))) ring = std::max(ring, shape.ring);
  }
  if (ring > areas.data_blocks) return Fit::kNone;
  return ring <= areas.usable_blocks(candidate.disk->size()) ? Fit::kWritable : Fit::kReadable;
}

}  // namespace weft
