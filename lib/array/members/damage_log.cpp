#include "lib/array/members/damage_log.h"

#include "lib/array/members/poison.h"

namespace weft {

void DamageLog::count_error(MemberId id, ErrorKind kind) {
  if (state_.members.contains(id)) machine_.count_error(id, kind);
}

void DamageLog::note_page(MemberId id, const PageDamage& damage) {
  if (damage.fate == PageFate::kDeferred) {
    ++deferrals_;
    for (const Shape& shape : state_.shapes) {
      for (const Blocks& blocks : shape.blocks_at(damage.first, damage.end))
        note_unrepaired(blocks);
    }
    return;
  }
  if (damage.fate == PageFate::kGivenUp) {
    newly_damaged_pages_ = true;  // It was counted when it first failed.
  } else {
    count_error(id, damage.read_error ? ErrorKind::kRead : ErrorKind::kChecksum);
  }
  if (damage.fate != PageFate::kRebuilt) note_damaged_table(id, damage.first, damage.end);
}

void DamageLog::note_damaged_table(MemberId id, MemberBlock first, MemberBlock end) {
  if (!state_.members.contains(id)) return;
  for (const Shape& shape : state_.shapes) {
    if (!shape.uses(id)) continue;
    for (const Blocks& blocks : shape.blocks_at(first, end)) {
      // A table remembers only so many damaged pages, and tells of the others at each reading.
      const u64 listed = state_.unrepaired.total();
      note_unrepaired(blocks);
      if (!state_.members.at(id).damaged_table || state_.unrepaired.total() != listed)
        newly_damaged_pages_ = true;
      machine_.mark_table_damaged(id);
    }
  }
  changed_.notify_all();
}

void DamageLog::note_bad(MemberId id, Blocks blocks) {
  if (!state_.members.contains(id) || blocks.empty()) return;
  for (Verification* verification : verifications_)
    verification->found_.try_emplace(id, kMaxDamagedRanges).first->second.add(range_of(blocks));
  const bool first = !state_.damaged.contains(id);
  machine_.add_damaged(id, range_of(blocks));
  if (first) changed_.notify_all();
}

void DamageLog::note_bad(MemberId id, MemberBlock first, MemberBlock end) {
  for (const Shape& shape : state_.shapes) {
    if (!shape.uses(id)) continue;
    for (const Blocks& blocks : shape.blocks_at(first, end)) note_bad(id, blocks);
  }
}

void DamageLog::Verification::strike_off(MemberId id, Blocks blocks) {
  const bool held = log_.state_.repairs_held;
  log_.machine_.remove_damaged(id, range_of(blocks));
  // It may have been replaced and dropped while it was being verified.
  if (!found_bad(id) || !log_.state_.members.contains(id)) return;
  for (const Range& range : found_.at(id).ranges()) log_.machine_.add_damaged(id, range);
  if (held) log_.hold_repairs();
}

void DamageLog::note_unanswered(MemberId id, MemberBlock first, MemberBlock end) {
  for (const Shape& shape : state_.shapes) {
    for (const Blocks& blocks : shape.blocks_at(first, end)) unanswered_[id].add(range_of(blocks));
  }
}

void DamageLog::note_unrepaired(Blocks blocks) {
  newly_unrepaired_.add(range_of(blocks));
  const bool added = machine_.add_unrepaired(range_of(blocks));
  if (added) changed_.notify_all();
}

void DamageLog::note_admitted(const RangeSet& unrepaired) {
  for (const Range& range : unrepaired.ranges()) newly_unrepaired_.add(range);
}

void DamageLog::note_lost(Range range) {
  const bool added = machine_.add_lost(range);
  if (added) changed_.notify_all();
}

std::optional<ArrayOffset> DamageLog::note_contents(ArrayOffset offset, ConstBytes sectors) {
  std::optional<ArrayOffset> first;
  u64 good_from = 0;
  for (u64 at = 0; at < sectors.size(); at += kSectorSize) {
    if (!is_poisoned(state_.secret, offset + at, &sectors[at])) continue;
    note_healed({offset.value + good_from, at - good_from});
    note_lost({offset.value + at, kSectorSize});
    good_from = at + kSectorSize;
    first = first.value_or(offset + at);
  }
  note_healed({offset.value + good_from, sectors.size() - good_from});
  return first;
}

void DamageLog::begin_repair_pass() {
  newly_unrepaired_ = {};
  newly_damaged_pages_ = false;
}

}  // namespace weft
