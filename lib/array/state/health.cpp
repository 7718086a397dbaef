#include "lib/array/state/health.h"

#include <algorithm>
#include <tuple>

namespace weft {
namespace {

using Losses = std::optional<std::vector<std::vector<u32>>>;

// Walking a layout's period can take milliseconds, and a degraded array asks the same again and
// again.
const Losses& losses_of(const Shape& shape, const std::vector<Slot>& missing) {
  thread_local std::tuple<LayoutPtr, std::vector<Slot>, Sparing> question;
  thread_local Losses answer;
  if (const auto asked = std::tie(shape.geometry.layout, missing, shape.current.sparing);
      asked != question) {
    question = asked;
    answer = shape.layout().strips_on(missing, shape.current.sparing);
  }
  return answer;
}

Bits positions_of(const Code& code, const std::vector<u32>& strips) {
  Bits positions;
  for (const u32 strip : strips) {
    for (u32 row = 0; row < code.elements(); ++row) positions.set(strip * code.elements() + row);
  }
  return positions;
}

MemberState state_of(const MemberRecord& id) {
  if (id.presence == Presence::kAbsent) return MemberState::kAbsent;
  if (id.presence == Presence::kFailed) return MemberState::kFailed;
  if (id.replaces) return MemberState::kJoining;
  return id.behind ? MemberState::kCatchingUp : MemberState::kActive;
}

bool has_bad_blocks(const State& state, MemberId id) {
  return state.damaged.contains(id) && state.members.at(id).presence == Presence::kIn &&
         !state.is_spared(id);
}

MemberReport describe_member(const State& state, MemberId id) {
  const MemberRecord& member = state.members.at(id);
  return {.slot = state.slot_of(id),
          .path = member.path,
          .uuid = member.uuid.text(),
          .state = state_of(member),
          .spared = state.has_spared_slot(id),
          .leaving = !state.shapes.back().uses(member.replaces.value_or(id)),
          .size = member.size,
          .errors = member.errors,
          .damaged_table = member.damaged_table,
          .disk = state.disks.at(id),
          .offline = member.offline,
          .unreadable = has_bad_blocks(state, id),
          .failing = member.presence == Presence::kIn && member.failing != Symptom::kNone,
          .draining = is_draining(state, id)};
}

std::string remedy_for_failing(const State& state, MemberId id) {
  if (state.replacement_of(id)) return "It is being replaced";
  if (is_draining(state, id) || state.is_spared(id))
    return "It is being copied into spare space, and will then be failed";
  if (const std::optional<std::string> why = why_not_drain(state, id))
    return fmt::format("It stays in while {}", *why);
  return fmt::format("Replace it: weft replace {0} {1} NEW; or if it is well: weft clear {0} {1}",
                     state.name, state.slot_of(id).value);
}

void add_warnings(const State& state, Report& report) {
  for (const auto& [id, member] : state.members) {
    const std::string who = name_members(state, std::span(&id, 1));
    if (member.presence == Presence::kIn && member.failing != Symptom::kNone) {
      report.warnings.push_back(fmt::format("{} is failing: {}. {}", who, describe(member.failing),
                                            remedy_for_failing(state, id)));
    } else if (has_bad_blocks(state, id) && state.repairs_held) {
      report.warnings.push_back(
          fmt::format("{} has damaged blocks, and counts as missing; repair them: weft scrub {}",
                      who, state.name));
    } else if (has_bad_blocks(state, id)) {
      report.warnings.push_back(
          fmt::format("{} has blocks that cannot be read, and counts as missing while they are "
                      "tried again; if that lasts: weft replace {} {} NEW",
                      who, state.name, state.slot_of(id).value));
    }
  }
}

u32 spares_free(const Shape& shape) {
  u32 free = 0;
  for (size_t i = 0; i < shape.current.sparing.size(); ++i) {
    if (!shape.current.sparing[i] && !shape.target.sparing[i]) ++free;
  }
  return free;
}

// With `by_level`, the first pass took only the stripes that lack the most.
u64 restored_blocks(const State& state, const RestoreProgress& progress, bool by_level) {
  if (progress.level == 0 || progress.shape >= state.shapes.size()) return 0;
  const Shape& shape = state.shapes[progress.shape];
  const Blocks blocks = state.blocks_in(progress.shape);
  const u64 levels = std::max(by_level ? worst_loss(state, shape) : 1, progress.level);
  const u64 passed = blocks.within({ArrayBlock(0), shape.start_of(progress.cursor)}).count();
  return (progress.shape == 1 ? state.blocks_in(0).count() : 0) +
         ((levels - progress.level) * blocks.count() + passed) / levels;
}

}  // namespace

std::vector<Slot> missing_slots(const State& state, const Shape& shape,
                                std::span<const MemberId> leaving) {
  std::vector<Slot> missing;
  for (Slot slot(0); slot.value < shape.current.members.size(); ++slot) {
    const MemberId id = shape.current.members[slot.value];
    const bool gone = !state.members.at(id).whole() || std::ranges::count(leaving, id) > 0;
    if (gone && !shape.current.spares(slot)) missing.push_back(slot);
  }
  return missing;
}

bool survives(const State& state, const Shape& shape, std::span<const MemberId> leaving) {
  const Code& code = shape.code();
  const std::vector<Slot> missing = missing_slots(state, shape, leaving);
  if (missing.size() <= code.tolerance()) return true;
  const Losses& losses = losses_of(shape, missing);
  return losses && std::ranges::all_of(*losses, [&](const std::vector<u32>& strips) {
           return strips.size() <= code.tolerance() || code.survives(positions_of(code, strips));
         });
}

bool survives(const State& state, std::span<const MemberId> leaving) {
  return std::ranges::all_of(state.shapes,
                             [&](const Shape& shape) { return survives(state, shape, leaving); });
}

std::vector<MemberId> with_damaged_tables(const State& state) {
  std::vector<MemberId> ids;
  for (const auto& [id, member] : state.members) {
    if (member.damaged_table) ids.push_back(id);
  }
  return ids;
}

std::vector<MemberId> unreliable_members(const State& state, std::span<const MemberId> silent) {
  std::vector<MemberId> ids = with_damaged_tables(state);
  for (const auto& [id, ranges] : state.damaged) ids.push_back(id);
  ids.insert(ids.end(), silent.begin(), silent.end());
  return ids;
}

// A member that adds nothing to the loss may always go.
bool can_do_without(const State& state, MemberId id, std::span<const MemberId> silent) {
  if (has_open_losses(state) && !state.is_spared(id)) return false;
  std::vector<MemberId> unreliable = unreliable_members(state, silent);
  const bool whole_before = survives(state, unreliable);
  unreliable.push_back(id);
  return survives(state, std::span(&id, 1)) &&
         (survives(state, unreliable) || (!whole_before && state.is_spared(id)));
}

bool is_draining(const State& state, MemberId id) {
  const MemberRecord& member = state.members.at(id);
  if (member.presence != Presence::kIn || member.failing == Symptom::kNone) return false;
  return std::ranges::any_of(state.shapes, [&](const Shape& shape) {
    const std::optional<Slot> slot = shape.current.slot_of(id);
    return slot && shape.target.spares(*slot) && !shape.current.spares(*slot);
  });
}

// Spare space lies on the other members, so what is copied to one that is out is nowhere.
std::optional<std::string> why_not_drain(const State& state, MemberId id) {
  if (has_open_losses(state)) {
    return fmt::format("some data cannot be computed; overwrite that, or: weft write-off {}",
                       state.name);
  }
  const bool can_wait = !is_draining(state, id) && !state.damaged.contains(id);
  for (const auto& [other, member] : state.members) {
    const auto has_spare = [other = other](const Shape& shape) {
      const std::optional<Slot> slot = shape.current.slot_of(other);
      return !slot || shape.target.spares(*slot);
    };
    const bool out = member.presence != Presence::kIn;
    const bool doubtful = can_wait && has_bad_blocks(state, other) && !state.repairs_held;
    if (other == id || (!out && !doubtful) || std::ranges::all_of(state.shapes, has_spare))
      continue;
    return fmt::format("{} is {}; bring that back, or replace it",
                       name_members(state, std::span(&other, 1)), out ? "out" : "unreadable");
  }
  return std::nullopt;
}

bool has_open_losses(const State& state) {
  return std::ranges::any_of(state.lost.ranges(),
                             [&](const Range& range) { return state.unrepaired.overlaps(range); });
}

u32 worst_loss(const State& state, const Shape& shape, std::span<const MemberId> leaving) {
  const std::vector<Slot> missing = missing_slots(state, shape, leaving);
  size_t worst = std::min<size_t>(missing.size(), shape.code().width());
  if (worst < 2) return worst;
  if (const Losses& losses = losses_of(shape, missing)) {
    worst = 0;
    for (const std::vector<u32>& strips : *losses) worst = std::max(worst, strips.size());
  }
  return worst;
}

u32 failures_tolerated(const State& state, const Shape& shape, std::span<const MemberId> silent) {
  if (has_open_losses(state)) return 0;
  const u32 tolerance = shape.code().tolerance();
  const u32 worst = worst_loss(state, shape, unreliable_members(state, silent));
  return tolerance - std::min(tolerance, worst);
}

const char* describe(Symptom symptom) {
  if (symptom == Symptom::kErrors) return "its errors and timeouts have passed error-limit";
  if (symptom == Symptom::kSlow) return "it has long been far slower than the others";
  return "some of it cannot be read, even after it was written again";
}

std::string name_members(const State& state, std::span<const MemberId> ids) {
  std::string text;
  for (size_t i = 0; i < ids.size(); ++i) {
    if (i > 0) text += i + 1 == ids.size() ? " and " : ", ";
    const MemberRecord& member = state.members.at(ids[i]);
    text += fmt::format("slot {}", state.slot_of(ids[i]).value);
    // The path of a disk that has gone may be another's by now.
    const std::string& serial = state.disks.at(ids[i]).serial;
    const std::string where = serial.empty() ? member.path : "serial " + serial;
    if (!where.empty()) text += fmt::format(" ({})", where);
  }
  return text;
}

std::optional<MemberId> next_to_catch_up(const State& state) {
  std::optional<MemberId> next;
  for (const auto& [id, member] : state.members) {
    if (member.presence != Presence::kIn || !member.behind || state.is_spared(id)) continue;
    if (!next || member.behind > state.members.at(*next).behind) next = id;
  }
  return next;
}

std::optional<JobKind> pending_restore(const State& state) {
  if (next_to_catch_up(state)) return JobKind::kCatchUp;
  std::optional<JobKind> kind;
  for (const Shape& shape : state.shapes) {
    if (shape.moving()) kind = JobKind::kReplace;
    for (const std::optional<Slot>& slot : shape.target.sparing) {
      if (slot && !shape.current.spares(*slot)) return JobKind::kRebuild;
    }
  }
  return kind;
}

std::optional<MemberId> member_being_restored(const State& state) {
  if (const std::optional<MemberId> behind = next_to_catch_up(state)) return behind;
  std::optional<MemberId> filled;
  for (const Shape& shape : state.shapes) {
    for (Slot slot(0); slot.value < shape.current.members.size(); ++slot) {
      const MemberId now = shape.current.members[slot.value];
      const MemberId next = shape.target.members[slot.value];
      if (shape.target.spares(slot) && !shape.current.spares(slot)) return now;
      if (!filled && (next != now || shape.target.spares(slot) != shape.current.spares(slot)))
        filled = next;
    }
  }
  return filled;
}

std::optional<JobReport> pending_job(const State& state) {
  JobReport job{.total_bytes = state.shapes[0].blocks * kBlockSize, .paused = state.paused};
  u64 done = 0;
  if (const std::optional<JobKind> kind = pending_restore(state)) {
    job.kind = *kind;
    const std::optional<MemberId> id = next_to_catch_up(state);
    done = restored_blocks(state, id ? state.members.at(*id).caught_up : state.restored, !id);
  } else if (state.migrating()) {
    job.kind = JobKind::kMigrate;
    done = state.shapes[0].blocks - state.blocks_in(0).count();
  } else if (state.upgraded) {
    job.kind = JobKind::kUpgrade;
    done = std::min(*state.upgraded, state.shapes[0].blocks);
  } else if (state.scrub) {
    job.kind = JobKind::kScrub;
    done = state.scrub->cursor.value;
  } else {
    return std::nullopt;
  }
  job.done_bytes = std::min(done * kBlockSize, job.total_bytes);
  return job;
}

void sort_members(Report& report) {
  std::ranges::sort(report.members, {}, [](const MemberReport& member) {
    return std::pair(member.slot, member.state == MemberState::kJoining);
  });
}

Report describe(const State& state, const Uuid& array, std::span<const MemberId> silent) {
  Report report{.name = state.name,
                .uuid = array.text(),
                .size = state.shapes[0].blocks * kBlockSize,
                .geometry = state.shapes[0].geometry,
                .failures_tolerated = kMaxMembers,
                .spares_free = kMaxMembers,
                .lost = state.lost.ranges(),
                .job = pending_job(state),
                .last_job = state.last_job,
                .activation = state.activation,
                .last_scrub = state.last_scrub,
                .cancelling = state.migration.cancelled,
                .format = state.format};
  add_warnings(state, report);
  if (!state.ancestors.empty()) report.activated_after = state.ancestors.back().until.value;
  if (state.migrating()) report.next_geometry = state.shapes[1].geometry;
  for (const auto& [id, member] : state.members)
    report.members.push_back(describe_member(state, id));
  if (std::ranges::any_of(report.members, &MemberReport::spared)) report.health = Health::kSpared;
  // What a check has found lowers the tolerance, but is only a warning until a repair has failed.
  std::vector<MemberId> degrading = with_damaged_tables(state);
  degrading.insert(degrading.end(), silent.begin(), silent.end());
  const std::vector<MemberId> unreliable = unreliable_members(state, silent);
  for (const Shape& shape : state.shapes) {
    const std::vector<Slot> missing = missing_slots(state, shape, unreliable);
    if (!missing_slots(state, shape, state.repairs_held ? degrading : unreliable).empty())
      report.health = Health::kDegraded;
    report.failures_tolerated =
        std::min(report.failures_tolerated, failures_tolerated(state, shape, silent));
    report.spares_free = std::min(report.spares_free, spares_free(shape));
    if (!shape.layout().spec().domains.empty()) {
      const u32 domains = shape.layout().domains_tolerated(missing, shape.current.sparing);
      report.domains_tolerated = std::min(report.domains_tolerated.value_or(domains), domains);
    }
  }
  if (!survives(state)) {
    report.health = Health::kFailed;
    report.trouble = "more members are missing than the code tolerates";
  }
  return report;
}

}  // namespace weft
