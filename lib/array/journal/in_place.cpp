#include "lib/array/journal/in_place.h"

#include <algorithm>
#include <cstring>

namespace weft {
namespace {

bool has_contents(const Placed& placed) {
  return (placed.checksum.stored() || placed.pads) && placed.contents != nullptr;
}

// Whether every entry of a leaf has been set since the last checkpoint.
bool is_all_new(const Member& member, const Buffer& leaf) {
  for (u64 i = 0; i < member.areas().segment_blocks; ++i) {
    if (load_entry(leaf.data() + i * kEntrySize).sequence < member.table.applied()) return false;
  }
  return true;
}

// A checkpoint costs about as much as writing a few segments twice.
bool would_gain_places(const Member& member) {
  return member.placement.taken_places() >=
         std::clamp<u64>(member.areas().spare_places() / 2, 4, 16);
}

}  // namespace

InPlaceWrite::InPlaceWrite(std::span<const Placed> blocks) : blocks_(blocks) {
  site_of_.reserve(blocks.size());
  for (const Placed& placed : blocks) {
    site_of_.push_back(site_for(placed));
    if (site_of_.back() != kPacked && has_contents(placed) && !placed.has_entry)
      sites_[site_of_.back()].stores = true;
  }
}

u32 InPlaceWrite::site_for(const Placed& placed) {
  Member& member = *placed.member;
  if (!member.areas().segmented()) return kPacked;
  const SegmentNumber segment = member.areas().segment_of(placed.block);
  for (auto i = static_cast<u32>(sites_.size()); i-- > 0;) {
    if (sites_[i].member == &member && sites_[i].segment == segment) return i;
  }
  sites_.push_back({&member, placed.id, segment, {member.placement, segment}});
  return static_cast<u32>(sites_.size() - 1);
}

// A move may end while its segment is pinned, but only one that has all of these blocks already.
Task<> InPlaceWrite::locate(Semaphore& checkpoints) {
  for (Site& site : sites_) {
    ChecksumTable& table = site.member->table;
    std::optional<SegmentPlace> listed = table.try_place(site.segment);
    if (!listed) listed = co_await table.place(site.segment);
    if (listed == kUnknownPlace) {
      const Permit no_checkpoint = co_await checkpoints.acquire();
      listed = co_await site.member->place_for_writing(site.segment);
    }
    const SegmentMove* move = site.member->placement.move_of(site.segment);
    site.place = move != nullptr ? move->to : *listed;
  }
}

bool InPlaceWrite::needs_journal() const {
  return std::ranges::any_of(sites_,
                             [](const Site& site) { return site.member->has_unsaved_places(); });
}

InPlaceWrite::Movable InPlaceWrite::movable(u64 ring) const {
  if (std::ranges::count(site_of_, kPacked) > 0 || needs_journal()) return Movable::kNo;
  // Zeros take no room in the journal.
  if (std::ranges::none_of(sites_, &Site::stores)) return Movable::kNo;
  Movable verdict = Movable::kYes;
  const auto put_off = [&verdict](const Member& member) {
    if (verdict != Movable::kNo)
      verdict = would_gain_places(member) ? Movable::kAfterNextCheckpoint : Movable::kNo;
  };
  for (const Site& site : sites_) {
    const Member& member = *site.member;
    if (!member.areas().indexed || now() < member.frozen_until || site.place == kUnknownPlace ||
        member.areas().start_of(site.segment + 1).value > ring) {
      return Movable::kNo;
    }
    if (member.placement.is_watched(site.segment)) return Movable::kAfterThisCheckpoint;
    const auto needs_place = [&](const Site& other) {
      return other.member == &member && member.placement.needs_place(other.segment);
    };
    if (static_cast<u64>(std::ranges::count_if(sites_, needs_place)) >
        member.placement.free_places()) {
      put_off(member);
    }
  }
  for (const Placed& placed : blocks_) {
    if (!placed.member->placement.can_move(placed.block)) put_off(*placed.member);
  }
  return verdict;
}

std::vector<MovedSegment> InPlaceWrite::begin_moves() {
  moving_ = true;
  std::vector<MovedSegment> moves;
  moves.reserve(sites_.size());
  for (Site& site : sites_) {
    site.place = site.member->placement.begin_move(site.segment, site.place);
    moves.push_back({site.id, site.segment, site.place});
  }
  return moves;
}

std::optional<SegmentPlace> InPlaceWrite::new_place(size_t index) const {
  return moving_ ? std::optional(sites_[site_of_[index]].place) : std::nullopt;
}

Task<> InPlaceWrite::write(IoClass io_class, Sequence sequence) {
  Transfers writes(io_class);
  writes.reserve(blocks_.size() + sites_.size());
  for (size_t i = 0; i < blocks_.size(); ++i) {
    const Placed& placed = blocks_[i];
    if (!has_contents(placed)) continue;
    Member& member = *placed.member;
    SegmentPlace place;
    if (site_of_[i] != kPacked) {
      place = sites_[site_of_[i]].place;
      if (!moving_) place = member.placement.place_of(placed.block).value_or(place);
    }
    if (place == kUnknownPlace) continue;  // The member has failed.
    writes.write(member.channel, member.areas().data(placed.block, place), placed.contents);
  }
  const auto wants_leaf = [](const Site& site) { return site.member->table.keeps_leaves_beside(); };
  if (std::ranges::any_of(sites_, wants_leaf)) co_await add_leaves(io_class, sequence, writes);
  co_await writes.run();
  for (Site& site : sites_) {
    if (std::exchange(site.leaf, {}).size() > 0) site.pin.writes().writing_leaf = false;
  }
}

// A stream's leaf goes with the last of its blocks. Two versions are never on their way at once,
// since the disk could take them in either order. What is missed is written at the next checkpoint.
Task<> InPlaceWrite::add_leaves(IoClass io_class, Sequence sequence, Transfers& writes) {
  for (Site& site : sites_) {
    ChecksumTable& table = site.member->table;
    if (!site.stores || !table.keeps_leaves_beside() || site.pin.writes().leaf.size() > 0) continue;
    const MemberBlock first = site.member->areas().start_of(site.segment);
    if (!table.try_get(first)) co_await table.get(first);
    if (site.pin.writes().leaf.size() == 0) site.pin.writes().leaf = table.copy_leaf(site.segment);
  }
  for (size_t i = 0; i < blocks_.size(); ++i) {
    const Placed& placed = blocks_[i];
    if (site_of_[i] == kPacked || placed.has_entry) continue;
    const Site& site = sites_[site_of_[i]];
    SegmentWrites& shared = site.pin.writes();
    if (shared.leaf.size() == 0) continue;
    site.member->table.set_in_copy(shared.leaf.data(), placed.block, {placed.checksum, sequence},
                                   new_place(i));
    if (placed.block + 1 == site.member->areas().end_of(site.segment)) shared.ended = true;
  }
  for (Site& site : sites_) {
    SegmentWrites& shared = site.pin.writes();
    const std::optional<MemberOffset> beside = site.member->leaf_copy(site.segment, site.place);
    if (!beside || shared.leaf.size() == 0 || shared.writing_leaf) continue;
    if (io_class != IoClass::kClient && !(shared.ended && is_all_new(*site.member, shared.leaf)))
      continue;
    shared.writing_leaf = true;
    site.leaf = Buffer(kBlockSize);
    std::memcpy(site.leaf.data(), shared.leaf.data(), kBlockSize);
    writes.write(site.member->channel, *beside, site.leaf.data());
    site.member->table.note_beside(site.segment, Checksum::of(site.leaf.data()));
  }
}

Task<> InPlaceWrite::set_entries(Sequence sequence) {
  for (size_t i = 0; i < blocks_.size(); ++i) {
    const Placed& placed = blocks_[i];
    // Its sequence number goes on showing when the block last changed.
    if (placed.has_entry) continue;
    const BlockEntry entry{placed.checksum, sequence};
    const std::optional<SegmentPlace> place = new_place(i);
    ChecksumTable& table = placed.member->table;
    if (!table.try_set(placed.block, entry, place)) co_await table.set(placed.block, entry, place);
    if (moving_) placed.member->placement.note_moved(placed.block);
  }
}

}  // namespace weft
