#include "lib/array/members/membership.h"

#include <algorithm>

#include "lib/array/state/health.h"
#include "lib/array/members/poison.h"

namespace weft {
namespace {

Task<> probe_member(Member& member) {
  co_await member.channel.write(kProbeOffset, ConstBytes(zero_block(), kBlockSize));
  co_await member.channel.flush();
}

// The first depth in [from, end) that may be of interest, or `end`.
Task<u64> next_depth(Member& member, const Shape& shape, u64 from, u64 end, ScanFilter filter) {
  while (from < end) {
    const MemberBlock first = shape.at_depth(from);
    const MemberBlock last = first + std::min(end - from, shape.ring - first.value);
    const MemberBlock found = co_await member.find(first, last, filter);
    from += found - first;
    if (found != last) break;
  }
  co_return from;
}

}  // namespace

void Membership::adopt(Assembly& assembly, Mode mode) {
  WEFT_CHECK(open_ids_.empty());
  array = assembly.array;
  state = std::move(assembly.state);
  ++state.generation;
  mode_ = mode;
  for (const MemberId id : assembly.missing) mark_out(id, Presence::kAbsent);
  for (auto& [id, candidate] : assembly.current) {
    state.members.at(id).path = candidate.disk->path();
    state.members.at(id).size = candidate.disk->size();
    journal_blocks = candidate.label.areas.journal_blocks;
    attach(id, std::move(candidate.disk), std::move(candidate.label));
  }
  unsettled_ = false;
  ejected_.clear();
  in_doubt_.clear();
  ++activations_;
  note_change();
}

Member& Membership::attach(MemberId id, DiskPtr disk, Label label) {
  WEFT_CHECK(member(id) == nullptr);
  const auto on_failure = [this] {
    unsettled_ = true;
    changed.notify_all();
  };
  const auto on_page = [this, id](const PageDamage& damage) { note_page(id, damage); };
  members_[id.value] =
      std::make_unique<Member>(std::move(disk), std::move(label), pages, on_failure, on_page);
  open_ids_.insert(std::ranges::lower_bound(open_ids_, id), id);
  Member& attached = *member(id);
  attached.channel.retry_time = [this, id](bool needed) { return retry_time_for(id, needed); };
  if (mode_ == Mode::kWritable) attached.table.allow_repairs();
  return attached;
}

void Membership::note_page(MemberId id, const PageDamage& damage) {
  if (damage.fate == PageFate::kDeferred) {
    ++deferrals_;
    for (const Shape& shape : state.shapes) {
      for (const Blocks& blocks : shape.blocks_at(damage.first, damage.end))
        note_unrepaired(blocks);
    }
    return;
  }
  if (damage.fate != PageFate::kGivenUp) count_error(id, damage.read_error);
  if (damage.fate == PageFate::kGivenUp) ++damaged_pages;
  if (damage.fate != PageFate::kRebuilt) note_damaged_table(id, damage.first, damage.end);
}

void Membership::note_damaged_table(MemberId id, MemberBlock first, MemberBlock end) {
  const auto held = state.members.find(id);
  if (held == state.members.end()) return;
  for (const Shape& shape : state.shapes) {
    if (!shape.uses(id)) continue;
    for (const Blocks& blocks : shape.blocks_at(first, end)) {
      // A table remembers only so many damaged pages, and tells of the others at each reading.
      const u64 listed = state.unrepaired.total();
      note_unrepaired(blocks);
      if (!held->second.damaged_table || state.unrepaired.total() != listed) ++damaged_pages;
      held->second.damaged_table = true;
      unsaved = true;
    }
  }
  changed.notify_all();
}

void Membership::note_unrepaired(Blocks blocks) {
  newly_unrepaired.add(range_of(blocks));
  if (!state.unrepaired.add(range_of(blocks))) return;
  unsaved = true;
  changed.notify_all();
}

// What only this member can supply is waited for as long as a member that does not answer.
Duration Membership::retry_time_for(MemberId id, bool needed) const {
  std::vector<MemberId> unwell = with_damaged_tables(state);
  unwell.push_back(id);
  for (const MemberId other : open_ids_) {
    if (live(other) == nullptr || live(other)->channel.insisting_in_vain()) unwell.push_back(other);
  }
  return needed || !survives(state, unwell) ? member_timeout : block_retry_time();
}

DiskPtr Membership::detach(MemberId id) {
  DiskPtr disk = member(id)->channel.disk();
  members_[id.value].reset();
  std::erase(open_ids_, id);
  std::erase(ejected_, id);
  return disk;
}

std::vector<DiskPtr> Membership::release() {
  std::vector<DiskPtr> disks;
  while (!open_ids_.empty()) {
    const std::optional<Error> failure = member(open_ids_[0])->channel.failure();
    DiskPtr disk = detach(open_ids_[0]);
    if (!failure || failure->code == Errc::kNoSpace) disks.push_back(std::move(disk));
  }
  mode_ = Mode::kSuspended;
  serving_ = false;
  ++changes_;
  return disks;
}

Member* Membership::live(MemberId id) const {
  Member* found = member(id);
  return found != nullptr && !found->failed() ? found : nullptr;
}

std::vector<Member*> Membership::live_members() const {
  std::vector<Member*> members;
  for (const MemberId id : open_ids_) {
    if (Member* found = live(id)) members.push_back(found);
  }
  return members;
}

bool Membership::in_memory() const {
  return std::ranges::all_of(
      open_ids_, [this](MemberId id) { return member(id)->channel.disk()->in_memory(); });
}

StripLocation Membership::location(MemberId id, u64 depth) const {
  StripLocation location{.member = member(id), .id = id, .depth = depth};
  if (!anyone_behind_) return location;
  if (const MemberRecord& held = state.members.at(id); held.behind) {
    location.trusted_from = held.admitted;
    location.complete_to = *held.behind;
  }
  return location;
}

StripeMap Membership::map(const Shape& shape, Stripe stripe) const {
  const u32 width = shape.code().width();
  StripeMap map(width);
  boost::container::small_vector<Cell, 16> storage(width);
  const std::span<Cell> cells(storage.data(), width);
  shape.layout().place(stripe, shape.current.sparing, cells);
  for (u32 strip = 0; strip < width; ++strip) {
    map[strip][0] =
        location(shape.current.members[cells[strip].slot.value], shape.depth_of(cells[strip].row));
  }
  if (shape.moving()) shape.layout().place(stripe, shape.target.sparing, cells);
  for (u32 strip = 0; shape.moving() && strip < width; ++strip) {
    StripLocation target =
        location(shape.target.members[cells[strip].slot.value], shape.depth_of(cells[strip].row));
    if (target.id == map[strip][0].id && target.depth == map[strip][0].depth) continue;
    target.trusted_from = std::max(target.trusted_from, shape.since);
    target.complete_to = Sequence();
    map[strip][1] = target;
  }
  if (anyone_intact_) set_intact(shape, stripe, map);
  return map;
}

// A strip's home cell has never held another strip of this shape. A spare cell may have.
void Membership::set_intact(const Shape& shape, Stripe stripe, StripeMap& map) const {
  boost::container::small_vector<Cell, 16> homes(map.size());
  shape.layout().place(stripe, {}, std::span(homes.data(), homes.size()));
  for (size_t strip = 0; strip < map.size(); ++strip) {
    for (const u32 which : {0U, 1U}) {
      StripLocation& location = map[strip].at(which);
      if (location.member == nullptr || !location.unsettled()) continue;
      const bool home = location.id == shape.current.members[homes[strip].slot.value] &&
                        location.depth == shape.depth_of(homes[strip].row);
      if (!home && which == 0 && location.complete_to == Sequence()) continue;
      location.intact = state.members.at(location.id).intact.value_or(Sequence());
      if (!home && which == 1) location.owned_from = shape.since;
    }
  }
}

// A change to a stripe shows on more strips than the code can lose, so the live members see it.
Task<Stripe> Membership::next_stripe(const Shape& shape, Stripe from, Stripe end,
                                     ScanFilter filter) {
  if (!whole_ || from >= end) co_return std::min(from, end);
  const u64 first = shape.first_depth(from);
  u64 nearest = shape.end_depth(end);
  for (const MemberId id : std::vector(open_ids_)) {
    if (Member* found = live(id); found != nullptr && shape.uses(id)) {
      nearest = co_await next_depth(*found, shape, first, nearest, filter);
    }
  }
  if (unsettled_ || mode_ == Mode::kSuspended) co_return from;
  co_return std::clamp(shape.stripe_reaching(nearest), from, end);
}

Status Membership::usable() const {
  if (mode_ != Mode::kSuspended) return {};
  return Error{Errc::kGone, suspension_.message};
}

Task<Status> Membership::settle() {
  if (unsettled_) {
    const Permit permit = co_await labels_.acquire();
    co_await record_failures();
  }
  co_return usable();
}

Task<Status> Membership::probe() {
  const u64 before = probes_;
  const Permit permit = co_await labels_.acquire();
  if (probes_ == before) co_await write_probes();
  co_await record_failures();
  co_return usable();
}

Task<Status> Membership::publish(std::function<void()> change) {
  const Permit permit = co_await labels_.acquire();
  co_await record_failures();
  WEFT_CO_TRY(usable());
  if (change) change();
  co_await write_labels();
  co_await record_failures();
  co_return usable();
}

Task<Status> Membership::raise_generation() {
  const Permit permit = co_await labels_.acquire();
  co_await write_generation();
  co_await record_failures();
  co_return usable();
}

Task<Status> Membership::eject(MemberId id) {
  ejected_.push_back(id);
  member(id)->channel.fail(fail(Errc::kIo, "it was taken out by hand"));
  return settle();
}

std::vector<MemberId> Membership::newly_failed() const {
  std::vector<MemberId> ids;
  for (const auto& [id, held] : state.members) {
    if (held.presence == Presence::kIn && live(id) == nullptr) ids.push_back(id);
  }
  return ids;
}

Task<> Membership::record_failures() {
  while (unsettled_ && mode_ != Mode::kSuspended) {
    // Members that share a cable go together. Learn the whole loss before judging any of it.
    co_await write_probes();
    const std::vector<MemberId> failed = newly_failed();
    std::vector<Error> causes;
    causes.reserve(failed.size());
    for (const MemberId id : failed)
      causes.push_back(member(id)->channel.failure().value_or(Error()));
    if (const auto full = std::ranges::find(causes, Errc::kNoSpace, &Error::code);
        full != causes.end()) {
      suspend(fail(Errc::kNoSpace, "{}; free some space under the members", full->message));
    } else if (!failed.empty() && !survives(state, failed)) {
      in_doubt_ = failed;
      suspend(fail(Errc::kIo,
                   "lost {} ({}), which is more than the array can do without; bring them back",
                   name_members(state, failed), causes[0].message));
    } else if (!failed.empty()) {
      ++state.generation;
      for (size_t i = 0; i < failed.size(); ++i) {
        const bool gone = causes[i].code == Errc::kGone;
        mark_out(failed[i], gone ? Presence::kAbsent : Presence::kFailed);
        if (!gone && std::ranges::count(ejected_, failed[i]) == 0)
          ++state.members.at(failed[i]).errors.write;
        announce(gone ? "member-absent" : "member-failed", causes[i].message, failed[i]);
      }
      note_change();
      co_await write_generation();
    }
    unsettled_ = !newly_failed().empty();
  }
  if (mode_ == Mode::kWritable) on_published();
}

Task<> Membership::write_probes() {
  ++probes_;
  if (mode_ != Mode::kWritable) co_return;
  Group probes;
  for (Member* member : live_members()) probes.spawn(probe_member(*member));
  co_await probes.join();
}

Task<> Membership::write_labels() {
  if (mode_ != Mode::kWritable) co_return;
  ++state.revision;
  unsaved = false;
  const std::vector<u8> bytes = state.encode();
  Group writes;
  for (Member* member : live_members()) writes.spawn(member->publish(bytes));
  co_await writes.join();
}

// The second write tells a later activation that this generation may have been written to.
Task<> Membership::write_generation() {
  co_await write_labels();
  if (mode_ != Mode::kWritable || !newly_failed().empty()) co_return;
  state.confirmed = state.generation;
  co_await write_labels();
}

void Membership::mark_out(MemberId id, Presence presence) {
  MemberRecord& held = state.members.at(id);
  held.presence = presence;
  held.left = state.generation;
  if (!held.behind && !held.replaces && state.written && !state.has_spared_slot(id))
    held.intact = state.tail;
  held.behind = held.behind.value_or(state.tail);
}

void Membership::suspend(Error why) {
  if (std::exchange(serving_, false)) suspended_at_ = now();
  mode_ = Mode::kSuspended;
  suspension_ = std::move(why);
  changed.notify_all();
}

void Membership::note_serving() {
  serving_ = true;
  changed.notify_all();
}

void Membership::note_change() {
  ++changes_;
  whole_ = survives(state);
  anyone_behind_ = std::ranges::any_of(state.members, [](const auto& entry) {
    return entry.second.presence == Presence::kIn && entry.second.behind;
  });
  anyone_intact_ = std::ranges::any_of(state.members, [](const auto& entry) {
    return entry.second.presence == Presence::kIn && entry.second.intact;
  });
  changed.notify_all();
}

void Membership::count_error(MemberId id, bool unreadable) {
  const auto held = state.members.find(id);
  if (held == state.members.end()) return;
  ++(unreadable ? held->second.errors.read : held->second.errors.checksum);
  unsaved = true;
}

void Membership::note_lost(Range range) {
  if (!state.lost.add(range)) return;
  unsaved = true;
  changed.notify_all();
}

std::optional<ArrayOffset> Membership::note_contents(ArrayOffset offset, ConstBytes sectors) {
  std::optional<ArrayOffset> first;
  u64 good_from = 0;
  for (u64 at = 0; at < sectors.size(); at += kSectorSize) {
    if (!is_poisoned(state.secret, offset + at, &sectors[at])) continue;
    note_healed({offset.value + good_from, at - good_from});
    note_lost({offset.value + at, kSectorSize});
    good_from = at + kSectorSize;
    first = first.value_or(offset + at);
  }
  note_healed({offset.value + good_from, sectors.size() - good_from});
  return first;
}

void Membership::announce(std::string kind, std::string text, std::optional<MemberId> id) const {
  host_.notify({.time = Loop::current().wall_clock(),
                .kind = std::move(kind),
                .member = id ? state.members.at(*id).path : "",
                .text = std::move(text)});
}

}  // namespace weft
