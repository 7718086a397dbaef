#include "lib/array/members/copies.h"

#include <algorithm>
#include <map>

#include "lib/array/state/history.h"

namespace weft {
namespace {

// A candidate, and what speaks for it.
struct Claimant {
  [[nodiscard]] const std::string& path() const { return candidate->disk->path(); }
  [[nodiscard]] const State& state() const { return candidate->state; }
  [[nodiscard]] bool is_in_place() const {
    return hardware == Match::kYes || (hardware == Match::kUnknown && same_path);
  }

  Candidate* candidate = nullptr;
  std::string hardware_id;
  Match hardware = Match::kUnknown;
  bool same_path = false;
  bool last_activation = false;
};

Claimant weigh(Candidate& candidate, const LastUse& last_use) {
  Claimant claimant{&candidate, candidate.disk->identity().hardware_id};
  UsedDisk used;
  if (last_use.uuid == candidate.label.array.text()) {
    const auto found =
        std::ranges::find(last_use.disks, candidate.label.member.text(), &UsedDisk::member_uuid);
    if (found != last_use.disks.end()) used = *found;
    claimant.last_activation = candidate.state.activation == last_use.activation;
  } else if (const MemberRecord* own = own_record(candidate)) {
    used.path = own->path;
    used.hardware_id = own->disk.hardware_id;
  }
  claimant.hardware = match_hardware(claimant.hardware_id, used.hardware_id);
  claimant.same_path = claimant.path() == used.path;
  return claimant;
}

bool is_one_disk(const Claimant& a, const Claimant& b) {
  return match_hardware(a.hardware_id, b.hardware_id) == Match::kYes || a.path() == b.path();
}

bool beats(const Claimant& a, const Claimant& b) {
  if (a.state().activation == b.state().activation && a.state().tail != b.state().tail)
    return a.state().tail > b.state().tail;
  if (a.hardware != b.hardware) return a.hardware > b.hardware;
  const bool speaks_for = a.same_path > b.same_path || a.last_activation > b.last_activation;
  const bool speaks_against = a.same_path < b.same_path || a.last_activation < b.last_activation;
  return speaks_for && !speaks_against;
}

// Null if it cannot be known.
const Claimant* winner_of(const std::vector<Claimant>& rivals) {
  for (const Claimant& claimant : rivals) {
    const auto yields = [&](const Claimant& other) {
      return beats(claimant, other) || (is_one_disk(claimant, other) && !beats(other, claimant));
    };
    if (std::ranges::all_of(rivals, yields)) return &claimant;
  }
  return nullptr;
}

const Claimant* newest_of(const std::vector<const Claimant*>& claimants, auto wanted) {
  const Claimant* newest = nullptr;
  for (const Claimant* claimant : claimants) {
    if (wanted(*claimant) && (newest == nullptr || claimant->state().tail > newest->state().tail))
      newest = claimant;
  }
  return newest;
}

bool has_as_in(const State& state, const Uuid& member) {
  const std::optional<MemberId> id = state.id_of(member);
  return id && state.members.at(*id).presence == Presence::kIn;
}

// Whether `other` has gone on without `ours`. It is not so if it did that in the array's own life,
// for then it has marked `ours` as out.
bool was_used_without(const Claimant& other, const Claimant& ours) {
  if (relate(ours.state(), other.state()).kinship != Kinship::kParted) return false;
  const bool is_later = relate(other.state(), ours.state()).kinship != Kinship::kParted;
  return !is_later || (has_as_in(other.state(), ours.candidate->label.member) &&
                       other.state().activation != ours.state().activation);
}

class Selector {
 public:
  // False if it cannot be known.
  bool add_rivals(const std::vector<Claimant>& rivals);
  [[nodiscard]] bool is_needed(const Uuid& member) const;
  Selection finish(bool only_known);

 private:
  [[nodiscard]] bool could_belong_with_copies(const Claimant& alone) const;

  Selection selection_;
  std::vector<const Claimant*> winners_;
  std::vector<const Claimant*> unrivalled_;
  bool copy_of_last_activation_ = false;
};

bool Selector::add_rivals(const std::vector<Claimant>& rivals) {
  const Claimant* winner = winner_of(rivals);
  bool contested = false;
  for (const Claimant& other : rivals) {
    if (winner != nullptr && is_one_disk(*winner, other)) continue;
    contested = true;
    selection_.saw_copies = true;
    if (other.last_activation) copy_of_last_activation_ = true;
    selection_.ignored.push_back(
        winner != nullptr
            ? fmt::format("{} is a copy of {}, which was last used here", other.path(),
                          winner->path())
            : fmt::format("{} is one of several copies of a member that is out", other.path()));
  }
  if (winner == nullptr) return false;
  winners_.push_back(winner);
  if (!contested) unrivalled_.push_back(winner);
  return true;
}

bool Selector::is_needed(const Uuid& member) const {
  const Claimant* newest = newest_of(winners_, [](const Claimant&) { return true; });
  return newest == nullptr || has_as_in(newest->state(), member);
}

bool Selector::could_belong_with_copies(const Claimant& alone) const {
  if (!selection_.saw_copies || alone.is_in_place()) return false;
  return alone.hardware == Match::kNo || !alone.last_activation || copy_of_last_activation_;
}

Selection Selector::finish(bool only_known) {
  const Claimant* ours = newest_of(winners_, [](const Claimant& claimant) {
    return claimant.last_activation && claimant.hardware != Match::kNo;
  });
  std::vector<const Claimant*> chosen;
  for (const Claimant* winner : winners_) {
    const bool alone = std::ranges::count(unrivalled_, winner) > 0;
    if (ours != nullptr && !winner->is_in_place() && was_used_without(*winner, *ours)) {
      selection_.saw_copies = true;
      selection_.ignored.push_back(winner->path() +
                                   " is from a copy of the array that has been used");
    } else if ((alone && could_belong_with_copies(*winner)) ||
               (only_known && winner->hardware == Match::kNo)) {
      selection_.ignored.push_back(winner->path() +
                                   " is not the disk that was last used here, and may be a copy");
    } else {
      chosen.push_back(winner);
    }
  }
  for (const Claimant* winner : chosen) selection_.chosen.push_back(std::move(*winner->candidate));
  return std::move(selection_);
}

}  // namespace

Match match_hardware(const std::string& a, const std::string& b) {
  if (a.empty() || b.empty()) return Match::kUnknown;
  return a == b ? Match::kYes : Match::kNo;
}

Result<Selection> select_originals(std::vector<Candidate> candidates, const LastUse& last_use,
                                   bool only_known) {
  std::map<Uuid, std::vector<Claimant>> by_member;
  for (Candidate& candidate : candidates)
    by_member[candidate.label.member].push_back(weigh(candidate, last_use));
  Selector selector;
  std::vector<Uuid> undecided;
  for (const auto& [member, rivals] : by_member) {
    const bool decided = selector.add_rivals(rivals);
    if (!decided) undecided.push_back(member);
  }
  for (const Uuid& member : undecided) {
    if (!selector.is_needed(member)) continue;
    const std::vector<Claimant>& rivals = by_member.at(member);
    return fail(
        Errc::kRefused,
        "{0} and {1} are copies of one member of '{2}', and nothing shows which was last "
        "used here; disconnect the copies, or name the disks to use: weft start {2} MEMBER...",
        rivals[0].path(), rivals[1].path(), rivals[0].state().name);
  }
  return selector.finish(only_known);
}

}  // namespace weft
