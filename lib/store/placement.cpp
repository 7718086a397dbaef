#include "lib/store/placement.h"

#include <algorithm>

#include "lib/base/check.h"

namespace weft {
namespace {

// A stream passes over a few tiles of spare space, and so over their segments and places.
constexpr u32 kStreamGapPlaces = 32;

struct PlaceRun {
  SegmentPlace first;
  u32 count = 0;
};

std::vector<PlaceRun> runs_of(const PlaceSet& places) {
  std::vector<PlaceRun> runs;
  for (const SegmentPlace place : places) {
    if (runs.empty() || runs.back().first + runs.back().count != place) runs.push_back({place});
    ++runs.back().count;
  }
  return runs;
}

}  // namespace

SavedPlacement SavedPlacement::fresh(const Areas& areas) {
  SavedPlacement saved;
  for (const MemberRegion& region : areas.regions) {
    for (u32 i = 0; i < region.spare_places; ++i) saved.free.insert(region.first_place + i);
  }
  return saved;
}

void SavedPlacement::encode(Encoder& out, const Areas& areas) const {
  const std::vector<PlaceRun> runs = runs_of(free);
  out.number(runs.size());
  for (const PlaceRun& run : runs) {
    out.number(run.first.value);
    out.number(run.count);
  }
  out.number(moves.size());
  for (const auto& [segment, move] : moves) {
    out.number(segment.value);
    out.number(move.from.value);
    out.number(move.to.value);
    std::vector<u8> bits(divide_up(areas.segment_blocks, 8));
    for (u64 i = 0; i < areas.segment_blocks; ++i) bits[i / 8] |= (move.moved[i] ? 1 : 0) << i % 8;
    out.raw(bits);
  }
}

SavedPlacement SavedPlacement::decode(Decoder& in, const Areas& areas) {
  SavedPlacement saved;
  PlaceSet seen;
  const auto claim = [&](SegmentPlace place) {
    return in.require(place < areas.end_place() && seen.insert(place).second);
  };
  u64 spares = areas.spare_places();
  for (u64 left = in.number(spares); left > 0; --left) {
    const SegmentPlace first(in.small(kUnknownPlace.value));
    const u64 count = in.number(spares);
    spares -= count;
    for (u32 i = 0; i < count && claim(first + i); ++i) saved.free.insert(first + i);
  }
  for (u64 left = in.number(areas.indexed ? spares : 0); left > 0 && in.ok(); --left) {
    const SegmentNumber segment(in.number());
    const SegmentPlace from(in.small(kUnknownPlace.value));
    SegmentMove move{from, SegmentPlace(in.small(kUnknownPlace.value))};
    const ConstBytes bits = in.raw(divide_up(areas.segment_blocks, 8));
    for (u64 i = 0; i < areas.segment_blocks && in.ok(); ++i)
      move.moved[i] = (bits[i / 8] >> i % 8 & 1) != 0;
    in.require(claim(from) && claim(move.to) && move.moved.any() &&
               segment < areas.segment_of(MemberBlock(areas.data_blocks)) &&
               saved.moves.emplace(segment, move).second);
  }
  return saved;
}

Placement::SegmentPin::SegmentPin(Placement& owner, SegmentNumber segment)
    : owner_(&owner), entry_(owner.pinned_.try_emplace(segment).first) {
  ++entry_->second.pins;
}

Placement::SegmentPin& Placement::SegmentPin::operator=(SegmentPin&& other) noexcept {
  std::swap(owner_, other.owner_);
  std::swap(entry_, other.entry_);
  return *this;
}

Placement::SegmentPin::~SegmentPin() {
  if (owner_ == nullptr || --entry_->second.pins > 0) return;
  const SegmentNumber segment = entry_->first;
  if (owner_->is_watched(segment)) owner_->written_.insert(segment);
  owner_->pinned_.erase(entry_);
}

void Placement::reset(const SavedPlacement& saved) {
  WEFT_CHECK(pinned_.empty());
  free_ = saved.free;
  moves_ = saved.moves;
  left_.clear();
  sealed_.clear();
  taken_ = 0;
}

const SegmentMove* Placement::move_of(SegmentNumber segment) const {
  const auto found = moves_.find(segment);
  return found == moves_.end() ? nullptr : &found->second;
}

std::optional<SegmentPlace> Placement::place_of(MemberBlock block) const {
  if (moves_.empty()) return std::nullopt;
  const SegmentNumber segment = areas_.segment_of(block);
  const SegmentMove* move = move_of(segment);
  if (move == nullptr) return std::nullopt;
  return move->moved[block - areas_.start_of(segment)] ? move->to : move->from;
}

std::vector<SegmentPlace> Placement::held_places() const {
  std::vector<SegmentPlace> places(free_.begin(), free_.end());
  places.insert(places.end(), left_.begin(), left_.end());
  places.insert(places.end(), sealed_.begin(), sealed_.end());
  for (const auto& [segment, move] : moves_) {
    places.push_back(move.to);
    if (move.from != kUnknownPlace) places.push_back(move.from);
  }
  return places;
}

bool Placement::needs_place(SegmentNumber segment) const {
  const SegmentMove* move = move_of(segment);
  return move == nullptr || is_finished(*move);
}

bool Placement::can_move(MemberBlock block) const {
  const SegmentNumber segment = areas_.segment_of(block);
  const SegmentMove* move = move_of(segment);
  return move == nullptr || !move->moved[block - areas_.start_of(segment)] || is_finished(*move);
}

// A stream stays in order for as long as there are free places just ahead of it.
SegmentPlace Placement::choose_place(SegmentNumber segment) const {
  const auto later = moves_.lower_bound(segment);
  SegmentPlace after = last_taken_;
  if (later != moves_.begin() && segment - std::prev(later)->first <= kStreamGapPlaces)
    after = std::prev(later)->second.to;
  const auto next = free_.upper_bound(after);
  if (next != free_.end() && *next - after <= kStreamGapPlaces) return *next;
  const std::vector<PlaceRun> runs = runs_of(free_);
  return std::ranges::max(runs, {}, &PlaceRun::count).first;
}

SegmentPlace Placement::begin_move(SegmentNumber segment, SegmentPlace from) {
  if (needs_place(segment)) {
    WEFT_CHECK(areas_.indexed && !free_.empty());
    start(segment, from, choose_place(segment));
  }
  return move_of(segment)->to;
}

// The move before has finished, unless a forced start lacks the batch that finished it.
bool Placement::replay_move(SegmentNumber segment, SegmentPlace from, SegmentPlace to) {
  if (const SegmentMove* move = move_of(segment); move != nullptr && move->to == to) return true;
  if (!areas_.indexed || !free_.contains(to) ||
      areas_.start_of(segment + 1).value > areas_.data_blocks)
    return false;
  start(segment, from, to);
  return true;
}

void Placement::start(SegmentNumber segment, SegmentPlace from, SegmentPlace to) {
  if (const SegmentMove* earlier = move_of(segment)) {
    leave(earlier->from);
    from = earlier->to;
  }
  free_.erase(to);
  moves_[segment] = {from, to};
  last_taken_ = to;
  ++taken_;
}

void Placement::leave(SegmentPlace place) {
  if (place != kUnknownPlace) left_.push_back(place);
}

void Placement::note_moved(MemberBlock block) {
  const SegmentNumber segment = areas_.segment_of(block);
  moves_.at(segment).moved.set(block - areas_.start_of(segment));
}

void Placement::finish_move(SegmentNumber segment) {
  WEFT_CHECK(!pinned_.contains(segment));
  moves_.at(segment).moved = ~SegmentBits() >> (kLeafEntries - areas_.segment_blocks);
}

void Placement::add_free(SegmentPlace first, u64 count) {
  for (u32 i = 0; i < count; ++i) left_.push_back(first + i);
}

SavedPlacement Placement::seal() {
  SavedPlacement saved{.free = free_};
  for (auto entry = moves_.begin(); entry != moves_.end();) {
    const auto& [segment, move] = *entry;
    if (is_finished(move)) {
      leave(move.from);
      entry = moves_.erase(entry);
      continue;
    }
    // Its first batch is yet to come, and will take the place again.
    if (move.moved.none()) saved.free.insert(move.to);
    if (move.moved.any()) saved.moves.insert(*entry);
    ++entry;
  }
  sealed_.insert(sealed_.end(), left_.begin(), left_.end());
  left_.clear();
  saved.free.insert(sealed_.begin(), sealed_.end());
  taken_ = 0;
  return saved;
}

void Placement::release() {
  free_.insert(sealed_.begin(), sealed_.end());
  sealed_.clear();
}

void Placement::watch(SegmentNumber first, SegmentNumber end) {
  watched_ = {first, end};
  written_.clear();
}

std::vector<SegmentNumber> Placement::written_from(SegmentNumber first) const {
  return {written_.lower_bound(first), written_.end()};
}

void Placement::note_failure() {
  for (const auto& [segment, writes] : pinned_) interrupted_.insert(segment);
}

}  // namespace weft
