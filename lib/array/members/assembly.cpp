#include "lib/array/members/assembly.h"

#include <algorithm>
#include <tuple>

#include "lib/array/members/admission.h"
#include "lib/array/members/copies.h"
#include "lib/array/state/health.h"
#include "lib/array/state/history.h"
#include "lib/store/manifest.h"

namespace weft {
namespace {

auto recency(const Candidate& candidate) {
  const State& state = candidate.state;
  return std::tuple(state.tail, state.confirmed, state.revision, candidate.label.applied,
                    candidate.label.serial);
}

Task<> read_into(DiskPtr disk, Result<Candidate>& result) {
  result = co_await read_candidate(std::move(disk));
}

Error no_member(const std::string& name, const std::string& rejected) {
  return fail(Errc::kNotFound,
              "found no member of '{}'{}; give its members, or make it with 'weft create'", name,
              rejected);
}

Error split_brain(const Candidate& newest, const Candidate& other) {
  return fail(Errc::kRefused,
              "{} and {} belong to halves of '{}' that were used separately, and cannot be merged; "
              "start it with only the members of the half to keep, then overwrite the others with "
              "'weft online --force'",
              newest.disk->path(), other.disk->path(), newest.state.name);
}

// Every member that is in is current or missing, and only a member that has the tail is current.
void check_assembly(const Assembly& assembly) {
  const State& state = assembly.state();
  for (const auto& [id, member] : state.members) {
    const auto listed = assembly.current.count(id) + std::ranges::count(assembly.missing, id);
    WEFT_CHECK(listed == (member.presence == Presence::kIn ? 1 : 0));
  }
  for (const auto& [id, candidate] : assembly.current) {
    WEFT_CHECK(candidate.label.member == state.members.at(id).uuid);
    WEFT_CHECK(candidate.label.applied >= state.tail);
  }
}

// Rules 1 to 3, for the candidates of one array.
Result<Assembly> assemble_one(std::vector<Candidate> all, const AssemblyOptions& options) {
  const std::string name = all[0].state.name;
  Result<Selection> selection = select_originals(std::move(all), options.array, options.resuming);
  WEFT_TRY(selection);
  std::string rejected;
  for (const std::string& sentence : selection->ignored) rejected += "; " + sentence;
  std::vector<Candidate>& candidates = selection->chosen;
  if (candidates.empty()) return no_member(name, rejected);

  std::ranges::sort(candidates, std::greater(), recency);
  const Candidate newest = candidates[0];
  Assembly assembly{.array = newest.label.array,
                    .machine = StateMachine(newest.state),
                    .rejected = std::move(rejected),
                    .ignored_copies = std::move(selection->ignored),
                    .saw_copies = selection->saw_copies};
  const State& state = assembly.state();
  for (Candidate& candidate : candidates) {
    const std::optional<MemberId> id = state.id_of(candidate.label.member);
    const std::string& path = candidate.disk->path();
    if (diverged(state, candidate)) return split_brain(newest, candidate);
    const Fit fit = fit_of(state, candidate, newest.label.areas.journal_blocks);
    // An old image of a disk verifies against itself, but has not applied the latest tail.
    const Sequence applied =
        std::min(candidate.label.applied, relate(state, candidate.state).shared_through);
    if (!id) {
      assembly.rejected += fmt::format("; {} is no longer a member", path);
    } else if (fit == Fit::kNone) {
      assembly.rejected += fmt::format("; {} is too small", path);
    } else if (fit == Fit::kReadable && !options.read_only) {
      assembly.rejected +=
          fmt::format("; {} has shrunk, and can be used only with --read-only", path);
    } else if (applied >= state.tail && state.members.at(*id).presence == Presence::kIn) {
      assembly.machine.note_found(*id, *candidate.disk);
      assembly.current.emplace(*id, std::move(candidate));
    } else {
      assembly.rejected += fmt::format("; {} is out of date", path);
      assembly.stale.push_back(std::move(candidate));
    }
  }
  for (const auto& [id, member] : state.members) {
    if (member.presence == Presence::kIn && !assembly.current.contains(id)) {
      assembly.missing.push_back(id);
    }
  }
  check_assembly(assembly);
  return assembly;
}

// Whether no batch can follow the tail. The first one's manifest would open the journal on t + 2
// members, or on all that were in. A member that has left since may have failed to take it.
Task<bool> journal_is_empty(const Assembly& assembly) {
  const State& state = assembly.state();
  if (state.clean) co_return true;
  const u64 possible = std::ranges::count_if(state.members, [&](const auto& entry) {
    const MemberRecord& member = entry.second;  // Was it perhaps in since the tail?
    return member.presence == Presence::kIn || member.behind == state.tail ||
           member.behind < member.admitted;
  });
  u64 seen = 0;
  std::vector<const Candidate*> found;
  found.reserve(assembly.current.size() + assembly.stale.size());
  for (const auto& [id, candidate] : assembly.current) found.push_back(&candidate);
  for (const Candidate& candidate : assembly.stale) found.push_back(&candidate);
  for (size_t i = 0; i < found.size(); ++i) {
    const Result<bool> begun =
        co_await journal_has_begun(*found[i]->disk, found[i]->label.areas, state.journal_id);
    if (begun && *begun) co_return false;
    if (begun && i < assembly.current.size()) ++seen;
  }
  u32 tolerance = kMaxMembers;
  for (const Shape& shape : state.shapes) tolerance = std::min(tolerance, shape.code().tolerance());
  co_return seen > 0 && possible - seen <= tolerance + 1;
}

// Makes the stale members that `wanted` picks current.
void readmit(Assembly& assembly, Sequence sequence, auto wanted) {
  const State& state = assembly.state();
  for (Candidate& candidate : std::exchange(assembly.stale, {})) {
    const MemberId id = *state.id_of(candidate.label.member);
    if (state.members.at(id).replaces || !wanted(candidate, state.members.at(id))) {
      assembly.stale.push_back(std::move(candidate));
      continue;
    }
    assembly.machine.admit(id, *candidate.disk, trust_in(state, candidate), sequence);
    // Its table is as good as if it had been saved with the others.
    candidate.label.applied = std::max(candidate.label.applied, state.tail);
    std::erase(assembly.missing, id);
    assembly.current.emplace(id, std::move(candidate));
  }
  check_assembly(assembly);
}

// Rule 4: a member that was away and missed nothing does not count against the tolerance.
Task<> readmit_unchanged(Assembly& assembly) {
  const auto unchanged = [&assembly](const Candidate& candidate, const MemberRecord& member) {
    return member.presence != Presence::kFailed && missed_nothing(assembly.state(), candidate);
  };
  if (assembly.stale.empty() || assembly.quorum()) co_return;
  const bool empty = co_await journal_is_empty(assembly);
  if (empty) readmit(assembly, assembly.state().tail + 1, unchanged);
}

}  // namespace

void Assembly::use_stale_members() {
  readmit(*this, Sequence(kMaxSequence), [this](const Candidate&, const MemberRecord&) {
    machine.forget_last_write();
    return true;
  });
}

Status Assembly::quorum() const {
  const State& state = machine.state();
  if (missing.empty() || survives(state, missing)) return {};
  const Code& code = state.shapes[survives(state, state.shapes[0], missing) ? 1 : 0].code();
  std::vector<MemberId> lacking;
  for (const auto& [id, member] : state.members) {
    if (!member.replaces && (!member.whole() || !current.contains(id))) lacking.push_back(id);
  }
  return fail(Errc::kNotFound,
              "too few members of '{}': it lacks {}, and {} tolerates the loss of {}{}; connect "
              "the missing members, or see what is left with --force --read-only",
              state.name, name_members(state, lacking), code.name(), code.tolerance(), rejected);
}

Task<Result<Assembly>> assemble(std::vector<DiskPtr> disks, AssemblyOptions options) {
  const std::string& name = options.array.name;
  std::vector<Result<Candidate>> read(disks.size(), Error());
  Group reads;
  for (size_t i = 0; i < disks.size(); ++i) reads.spawn(read_into(disks[i], read[i]));
  co_await reads.join();

  std::map<Uuid, std::vector<Candidate>> arrays;
  std::string rejected;
  for (Result<Candidate>& candidate : read) {
    if (!candidate) {
      if (candidate.error().code == Errc::kUnsupported) co_return candidate.error();
      rejected += "; " + candidate.error().message;
    } else {
      arrays[candidate->label.array].push_back(std::move(*candidate));
    }
  }
  // A member that was away while its array was renamed still has the old name.
  for (auto entry = arrays.begin(); entry != arrays.end();) {
    const auto& [uuid, candidates] = *entry;
    const auto has_name = [&](const Candidate& candidate) { return candidate.state.name == name; };
    const bool meant = options.array.uuid.empty() ? std::ranges::any_of(candidates, has_name)
                                                  : uuid.text() == options.array.uuid;
    for (size_t i = 0; !meant && i < candidates.size(); ++i) {
      rejected += fmt::format("; {} belongs to another array, '{}'", candidates[i].disk->path(),
                              candidates[i].state.name);
    }
    entry = meant ? std::next(entry) : arrays.erase(entry);
  }

  // A name can have been used before. The array meant is the one that can open.
  std::optional<Assembly> best;
  for (auto& [uuid, candidates] : arrays) {
    Result<Assembly> assembly = assemble_one(std::move(candidates), options);
    if (!assembly) co_return assembly.error();
    co_await readmit_unchanged(*assembly);
    assembly->rejected += rejected;
    if (best && best->quorum() && assembly->quorum()) {
      co_return fail(
          Errc::kRefused,
          "two arrays are named '{}' ({} and {}); start the one that you mean by its UUID", name,
          best->array.text(), uuid.text());
    }
    const auto merit = [](const Assembly& a) {
      return std::pair(a.quorum().ok(), a.current.size());
    };
    if (!best || merit(*assembly) > merit(*best)) best = std::move(*assembly);
  }
  if (!best) co_return no_member(name, rejected);
  co_return std::move(*best);
}

}  // namespace weft
