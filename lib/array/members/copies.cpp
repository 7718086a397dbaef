#include "lib/array/members/copies.h"

#include <algorithm>
#include <map>
#include <set>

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
    used.hardware_id = candidate.state.disks.at(*candidate.state.id_of(own->uuid)).hardware_id;
  }
  claimant.hardware = match_hardware(claimant.hardware_id, used.hardware_id);
  claimant.same_path = claimant.path() == used.path;
  return claimant;
}

bool is_one_disk(const Claimant& a, const Claimant& b) {
  return match_hardware(a.hardware_id, b.hardware_id) == Match::kYes || a.path() == b.path();
}

// Whether the first may follow from the second.
bool is_later(const Claimant& a, const Claimant& b) {
  return a.state().tail > b.state().tail &&
         relate(a.state(), b.state()).kinship != Kinship::kParted;
}

bool beats(const Claimant& a, const Claimant& b) {
  if (a.state().activation == b.state().activation && a.state().tail != b.state().tail)
    return a.state().tail > b.state().tail;
  if (a.hardware != b.hardware) return a.hardware > b.hardware;
  const bool a_is_last = a.last_activation && !b.last_activation && !is_later(b, a);
  const bool b_is_last = b.last_activation && !a.last_activation && !is_later(a, b);
  const bool speaks_for = (a.same_path && !b.same_path) || a_is_last;
  const bool speaks_against = (b.same_path && !a.same_path) || b_is_last;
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
  if (!is_later(other, ours)) return true;
  return ours.is_in_place() && has_as_in(other.state(), ours.candidate->label.member) &&
         other.state().activation != ours.state().activation;
}

// Whether it is known not to follow from the machine's last activation.
bool misses_last_use(const State& state, const LastUse& last_use) {
  if (state.activation == last_use.activation ||
      std::ranges::count(state.ancestors, last_use.activation, &Ancestor::activation) > 0) {
    return false;
  }
  // Otherwise its list may only be too short.
  const Sequence horizon = state.ancestors.empty() ? state.tail : state.ancestors[0].until;
  return horizon.value <= last_use.activated_after;
}

class Selector {
 public:
  // False if it cannot be known.
  bool add_rivals(const std::vector<Claimant>& rivals);
  [[nodiscard]] bool is_needed(const Uuid& member) const;
  [[nodiscard]] Status check_not_all_copies(const LastUse& last_use) const;
  Selection finish(bool only_known);

 private:
  [[nodiscard]] bool could_belong_with_copies(const Claimant& alone) const;

  Selection selection_;
  std::vector<const Claimant*> winners_;
  std::vector<const Claimant*> unrivalled_;
  std::set<u64> won_activations_;  // Of the labels that had rivals, and won.
  std::set<u64> lost_activations_;
};

bool Selector::add_rivals(const std::vector<Claimant>& rivals) {
  const Claimant* winner = winner_of(rivals);
  bool contested = false;
  for (const Claimant& other : rivals) {
    if (winner != nullptr && is_one_disk(*winner, other)) continue;
    contested = true;
    selection_.saw_copies = true;
    lost_activations_.insert(other.state().activation);
    selection_.ignored.push_back(
        winner != nullptr
            ? fmt::format("{} is a copy of {}, which was last used here", other.path(),
                          winner->path())
            : fmt::format("{} is one of several copies of a member that is out", other.path()));
  }
  if (winner == nullptr) return false;
  winners_.push_back(winner);
  if (contested) {
    won_activations_.insert(winner->state().activation);
  } else {
    unrivalled_.push_back(winner);
  }
  return true;
}

bool Selector::is_needed(const Uuid& member) const {
  const Claimant* newest = newest_of(winners_, [](const Claimant&) { return true; });
  return newest == nullptr || has_as_in(newest->state(), member);
}

bool Selector::could_belong_with_copies(const Claimant& alone) const {
  if (!selection_.saw_copies || alone.is_in_place()) return false;
  const u64 activation = alone.state().activation;
  return alone.hardware == Match::kNo || !won_activations_.contains(activation) ||
         lost_activations_.contains(activation);
}

// A disk in its place that has gone back in time was restored there on purpose.
Status Selector::check_not_all_copies(const LastUse& last_use) const {
  const auto is_stray = [&](const Claimant* winner) {
    return winner->candidate->label.array.text() == last_use.uuid && !winner->is_in_place() &&
           misses_last_use(winner->state(), last_use);
  };
  if (winners_.empty() || !std::ranges::all_of(winners_, is_stray)) return {};
  return fail(Errc::kRefused,
              "{0} and the other disks of '{1}' that were found lack what this machine last wrote, "
              "and so are copies or former members; connect the disks that it last used, or name "
              "these: weft start {1} MEMBER...",
              winners_[0]->path(), winners_[0]->state().name);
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
                                   " is not the disk that was last used here, and may be a copy "
                                   "(name the members to use it)");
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

const char* why_maybe_a_copy(const State& state, const Candidate& candidate, bool saw_copies) {
  const MemberId id = state.id_of(candidate.label.member).value();
  const MemberRecord& record = state.members.at(id);
  const Match hardware =
      match_hardware(state.disks.at(id).hardware_id, candidate.disk->identity().hardware_id);
  const bool unrelated = relate(state, candidate.state).kinship == Kinship::kUnknown;
  if (hardware == Match::kNo) return "is not the disk that held it, and so may be a copy";
  if (unrelated && state.ancestors.size() == kMaxAncestors)
    return "has been away for so many starts that it cannot be told from a copy";
  if (hardware == Match::kYes || candidate.disk->path() == record.path) return nullptr;
  if (saw_copies) return "may be one of the copies that are connected";
  if (candidate.label.applied < record.behind.value_or(state.tail))
    return "is older than that member was when it left, and so may be a copy";
  return unrelated ? "is not where that member was, and cannot be told from a copy" : nullptr;
}

Result<Selection> select_originals(std::vector<Candidate> candidates, const ArrayChoice& choice,
                                   bool only_known) {
  std::map<Uuid, std::vector<Claimant>> by_member;
  for (Candidate& candidate : candidates)
    by_member[candidate.label.member].push_back(weigh(candidate, choice.last_use));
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
  if (!choice.named) WEFT_TRY(selector.check_not_all_copies(choice.last_use));
  return selector.finish(only_known);
}

}  // namespace weft
