#include "lib/array/state/targets.h"

#include <algorithm>
#include <functional>

namespace weft {
namespace {

bool is_in(const State& state, MemberId id) {
  return state.members.at(id).presence == Presence::kIn;
}

bool is_failing(const State& state, MemberId id) {
  return state.members.at(id).failing != Symptom::kNone;
}

std::optional<MemberId> live_replacement(const State& state, MemberId id) {
  const std::optional<MemberId> replacement = state.replacement_of(id);
  return replacement && is_in(state, *replacement) ? replacement : std::nullopt;
}

bool is_to_be_drained(const State& state, MemberId id, const std::set<MemberId>& due) {
  return due.contains(id) && is_in(state, id) && !live_replacement(state, id);
}

// A drain under way keeps its spare, unless a missing member finds no other.
std::optional<Slot>* spare_for_missing(const Shape& shape, Assignment& wanted,
                                       const std::function<bool(Slot)>& drains) {
  std::optional<Slot>* taken_from_drain = nullptr;
  for (size_t i = 0; i < wanted.sparing.size(); ++i) {
    if (wanted.sparing[i]) continue;
    const std::optional<Slot>& target = shape.target.sparing[i];
    if (!target || !drains(*target)) return &wanted.sparing[i];
    taken_from_drain = &wanted.sparing[i];
  }
  return taken_from_drain;
}

void add_drains(const Shape& shape, const std::function<bool(Slot)>& drains, Assignment& wanted) {
  for (size_t i = 0; i < wanted.sparing.size(); ++i) {
    const std::optional<Slot>& target = shape.target.sparing[i];
    if (!wanted.sparing[i] && target && drains(*target)) wanted.sparing[i] = target;
  }
  for (Slot slot(0); slot.value < wanted.members.size(); ++slot) {
    if (!drains(slot) || wanted.spares(slot) || shape.target.spares(slot)) continue;
    const auto free = std::ranges::find(wanted.sparing, std::optional<Slot>());
    if (free != wanted.sparing.end()) *free = slot;
  }
}

Assignment with_spares(const State& state, const Shape& shape, const std::set<MemberId>& due) {
  Assignment wanted = shape.current;
  const auto drains = [&](Slot slot) {
    return is_to_be_drained(state, shape.current.members[slot.value], due);
  };
  for (size_t i = 0; i < wanted.sparing.size(); ++i) {
    const std::optional<Slot> slot = shape.target.sparing[i];
    if (slot && !is_in(state, wanted.members[slot->value])) wanted.sparing[i] = slot;
  }
  for (Slot slot(0); slot.value < wanted.members.size(); ++slot) {
    const MemberId id = wanted.members[slot.value];
    if (is_in(state, id) || wanted.spares(slot) || !due.contains(id) || live_replacement(state, id))
      continue;
    if (std::optional<Slot>* spare = spare_for_missing(shape, wanted, drains)) *spare = slot;
  }
  add_drains(shape, drains, wanted);
  // Giving up a move restarts all the others. So beside another move, the rebuild of a member that
  // has come back goes on, and it is copied back afterwards.
  bool others = shape.target.members != shape.current.members;
  for (size_t i = 0; i < wanted.sparing.size(); ++i) {
    const std::optional<Slot>& target = shape.target.sparing[i];
    if (target != shape.current.sparing[i] && (!target || target == wanted.sparing[i]))
      others = true;
  }
  for (size_t i = 0; others && i < wanted.sparing.size(); ++i) {
    const std::optional<Slot>& target = shape.target.sparing[i];
    // The end of a drain that is no longer due would let go of data that is still needed.
    const bool failing = target && is_failing(state, shape.current.members[target->value]);
    if (!wanted.sparing[i] && !failing) wanted.sparing[i] = target;
  }
  return wanted;
}

// Redundancy comes first: no copy starts while a rebuild is under way.
void add_copies(const State& state, const Shape& shape, bool rebuilding, Assignment& wanted) {
  for (Slot slot(0); slot.value < wanted.members.size(); ++slot) {
    const MemberId id = shape.current.members[slot.value];
    std::optional<MemberId> home = live_replacement(state, id);
    if (!home && shape.current.spares(slot) && is_in(state, id) && !is_failing(state, id))
      home = id;
    if (!home) continue;
    const bool started = shape.target.members[slot.value] == *home && !shape.target.spares(slot);
    if (rebuilding && !started) continue;
    wanted.members[slot.value] = *home;
    std::ranges::replace(wanted.sparing, std::optional(slot), std::optional<Slot>());
  }
}

}  // namespace

bool undoes_a_move(const Shape& shape, const Assignment& wanted) {
  const auto undoes = [](const auto& current, const auto& target, const auto& next) {
    for (size_t i = 0; i < current.size(); ++i) {
      if (target[i] != current[i] && next[i] != target[i]) return true;
    }
    return false;
  };
  return undoes(shape.current.members, shape.target.members, wanted.members) ||
         undoes(shape.current.sparing, shape.target.sparing, wanted.sparing);
}

std::vector<Assignment> wanted_targets(const State& state, const std::set<MemberId>& due) {
  std::vector<Assignment> wanted;
  bool rebuilding = false;
  for (const Shape& shape : state.shapes) {
    wanted.push_back(with_spares(state, shape, due));
    rebuilding = rebuilding || wanted.back() != shape.current;
  }
  for (size_t i = 0; i < wanted.size(); ++i)
    add_copies(state, state.shapes[i], rebuilding, wanted[i]);
  return wanted;
}

bool needs_retargeting(const State& state, const std::set<MemberId>& due) {
  for (const auto& [id, member] : state.members) {
    if (member.is_abandoned_replacement()) return true;
  }
  return !std::ranges::equal(wanted_targets(state, due), state.shapes, {}, {}, &Shape::target);
}

std::set<MemberId> away_with_their_domain(const State& state) {
  std::set<MemberId> away;
  for (const Shape& shape : state.shapes) {
    const auto spares = std::ranges::count(shape.current.sparing, std::optional<Slot>());
    for (const Domain& domain : shape.layout().spec().domains) {
      std::vector<MemberId> absent;
      bool all_out = true;
      for (const Slot slot : domain.slots) {
        const MemberId id = shape.current.members[slot.value];
        all_out = all_out && !is_in(state, id);
        if (state.members.at(id).presence == Presence::kAbsent && !shape.current.spares(slot))
          absent.push_back(id);
      }
      if (all_out && std::ssize(absent) > spares) away.insert(absent.begin(), absent.end());
    }
  }
  return away;
}

}  // namespace weft
