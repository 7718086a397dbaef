#include "lib/jobs/rebuild_schedule.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/array/state/targets.h"

namespace weft {

void RebuildSchedule::note_absences() {
  const auto& members = volume_.state().members;
  const auto is_back = [&](MemberId id) {
    return !members.contains(id) || members.at(id).presence == Presence::kIn;
  };
  std::erase_if(absent_since_, [&](const auto& entry) {
    return is_back(entry.first) || members.at(entry.first).offline;
  });
  std::erase_if(requested_, is_back);
  for (const auto& [id, member] : members) {
    if (member.presence == Presence::kAbsent && !member.offline)
      absent_since_.try_emplace(id, now());
  }
}

std::set<MemberId> RebuildSchedule::due_at(Instant time) const {
  const Settings& settings = volume_.settings();
  const State& state = volume_.state();
  const std::set<MemberId> in_vain = away_with_their_domain(state);
  std::set<MemberId> due = requested_;
  for (const auto& [id, member] : state.members) {
    if (!settings.auto_rebuild || in_vain.contains(id) || member.offline) continue;
    const bool failing = member.failing != Symptom::kNone;
    if (member.presence == Presence::kIn) {
      if (failing && !why_not_drain(state, id)) due.insert(id);
      continue;
    }
    const auto since = absent_since_.find(id);
    const Instant left = since == absent_since_.end() ? now() : since->second;
    if (member.presence == Presence::kFailed || failing || time - left >= settings.rebuild_delay)
      due.insert(id);
  }
  return due;
}

bool RebuildSchedule::would_retarget(Instant time) const {
  return needs_retargeting(volume_.state(), due_at(time));
}

std::optional<Instant> RebuildSchedule::next_rebuild() const {
  if (volume_.members().mode() != Mode::kWritable) return std::nullopt;
  std::set<Instant> times{now(), now() + volume_.settings().rebuild_delay};
  for (const auto& [id, since] : absent_since_)
    times.insert(std::max(now(), since + volume_.settings().rebuild_delay));
  const auto first =
      std::ranges::find_if(times, [this](Instant time) { return would_retarget(time); });
  return first == times.end() ? std::nullopt : std::optional(*first);
}

}  // namespace weft
