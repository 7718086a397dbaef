#include "lib/jobs/targets.h"

#include <algorithm>

namespace weft {
namespace {

bool is_in(const State& state, Seat seat) {
  return state.roster.at(seat).presence == Presence::kIn;
}

std::optional<Seat> live_replacement(const State& state, Seat seat) {
  const std::optional<Seat> replacement = state.replacement_of(seat);
  return replacement && is_in(state, *replacement) ? replacement : std::nullopt;
}

Assignment with_spares(const State& state, const Shape& shape, const std::set<Seat>& due) {
  Assignment wanted = shape.current;
  for (size_t i = 0; i < wanted.sparing.size(); ++i) {
    const std::optional<Slot> slot = shape.target.sparing[i];
    if (slot && !is_in(state, wanted.seats[slot->value])) wanted.sparing[i] = slot;
  }
  for (Slot slot(0); slot.value < wanted.seats.size(); ++slot) {
    const Seat seat = wanted.seats[slot.value];
    if (is_in(state, seat) || wanted.spares(slot) || !due.contains(seat) ||
        live_replacement(state, seat))
      continue;
    const auto free = std::ranges::find(wanted.sparing, std::optional<Slot>());
    if (free != wanted.sparing.end()) *free = slot;
  }
  // Giving up a move restarts all the others. So beside another move, the rebuild of a member that
  // has come back goes on, and it is copied back afterwards.
  bool others = shape.target.seats != shape.current.seats;
  for (size_t i = 0; i < wanted.sparing.size(); ++i) {
    const std::optional<Slot>& target = shape.target.sparing[i];
    if (target != shape.current.sparing[i] && (!target || target == wanted.sparing[i]))
      others = true;
  }
  for (size_t i = 0; others && i < wanted.sparing.size(); ++i) {
    if (!wanted.sparing[i]) wanted.sparing[i] = shape.target.sparing[i];
  }
  return wanted;
}

// Redundancy comes first: no copy starts while a rebuild is under way.
void add_copies(const State& state, const Shape& shape, bool rebuilding, Assignment& wanted) {
  for (Slot slot(0); slot.value < wanted.seats.size(); ++slot) {
    const Seat seat = shape.current.seats[slot.value];
    std::optional<Seat> home = live_replacement(state, seat);
    if (!home && shape.current.spares(slot) && is_in(state, seat)) home = seat;
    if (!home) continue;
    const bool started = shape.target.seats[slot.value] == *home && !shape.target.spares(slot);
    if (rebuilding && !started) continue;
    wanted.seats[slot.value] = *home;
    std::ranges::replace(wanted.sparing, std::optional(slot), std::optional<Slot>());
  }
}

// A cell that was given up and is then taken again would hold entries that look fresh.
bool undoes_a_move(const Shape& shape, const Assignment& wanted) {
  const auto undoes = [](const auto& current, const auto& target, const auto& next) {
    for (size_t i = 0; i < current.size(); ++i) {
      if (target[i] != current[i] && next[i] != target[i]) return true;
    }
    return false;
  };
  return undoes(shape.current.seats, shape.target.seats, wanted.seats) ||
         undoes(shape.current.sparing, shape.target.sparing, wanted.sparing);
}

}  // namespace

bool retarget(State& state, const std::set<Seat>& due, Stamp stamp) {
  std::vector<Assignment> wanted;
  bool rebuilding = false;
  for (const Shape& shape : state.shapes) {
    wanted.push_back(with_spares(state, shape, due));
    rebuilding = rebuilding || wanted.back() != shape.current;
  }
  bool changed = false;
  for (size_t i = 0; i < wanted.size(); ++i) {
    Shape& shape = state.shapes[i];
    add_copies(state, shape, rebuilding, wanted[i]);
    if (wanted[i] == shape.target) continue;
    if (!shape.moving() || undoes_a_move(shape, wanted[i])) shape.since = stamp;
    shape.target = wanted[i];
    state.set_back_restore();
    changed = true;
  }
  return std::erase_if(
             state.roster,
             [&](const auto& entry) {
               const SeatState& member = entry.second;
               if (!member.replaces || member.presence == Presence::kIn) return false;
               state.last_job = {
                   .kind = JobKind::kReplace,
                   .failure = fmt::format("the replacement {} failed or went away, and nothing was "
                                          "lost; run 'weft replace' again",
                                          member.path)};
               return true;
             }) > 0 ||
         changed;
}

void retire_unused(State& state) {
  const auto used = [&](Seat seat) {
    return std::ranges::any_of(state.shapes, [&](const Shape& shape) { return shape.uses(seat); });
  };
  for (auto& [seat, member] : state.roster) {
    if (member.replaces && !used(*member.replaces)) member.replaces.reset();
  }
  std::erase_if(state.roster,
                [&](const auto& entry) { return !entry.second.replaces && !used(entry.first); });
}

std::set<Seat> away_with_their_domain(const State& state) {
  std::set<Seat> away;
  for (const Shape& shape : state.shapes) {
    const auto spares = std::ranges::count(shape.current.sparing, std::optional<Slot>());
    for (const Domain& domain : shape.layout().spec().domains) {
      std::vector<Seat> absent;
      bool all_out = true;
      for (const Slot slot : domain.slots) {
        const Seat seat = shape.current.seats[slot.value];
        all_out = all_out && !is_in(state, seat);
        if (state.roster.at(seat).presence == Presence::kAbsent && !shape.current.spares(slot))
          absent.push_back(seat);
      }
      if (all_out && std::ssize(absent) > spares) away.insert(absent.begin(), absent.end());
    }
  }
  return away;
}

}  // namespace weft
