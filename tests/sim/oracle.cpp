#include "tests/sim/oracle.h"

#include <algorithm>

#include "lib/base/hash.h"

namespace weft::sim {
namespace {

constexpr Duration kRepairTime = std::chrono::seconds(15);

using Coefficients = std::vector<u8>;
using Products = std::array<std::array<u8, 256>, 256>;

// In GF(256) with the polynomial 0x11D, by shifts and not by the engine's tables.
const Products& products() {
  static const Products table = [] {
    Products all{};
    for (u32 a = 0; a < 256; ++a) {
      for (u32 b = 1; b < 256; ++b) {
        const u32 doubled = all[a][b / 2] << 1;
        all[a][b] = (doubled ^ (doubled >> 8) * 0x11d) ^ (b % 2 == 1 ? a : 0);
      }
    }
    return all;
  }();
  return table;
}

// The span of some rows.
class Span {
 public:
  // Whether the row lay outside.
  bool add(Coefficients row) {
    reduce(row);
    const auto pivot = std::ranges::find_if(row, [](u8 value) { return value != 0; });
    if (pivot == row.end()) return false;
    pivots_.push_back(pivot - row.begin());
    rows_.push_back(std::move(row));
    return true;
  }
  [[nodiscard]] bool has(Coefficients row) const {
    reduce(row);
    return std::ranges::count(row, 0) == std::ssize(row);
  }

 private:
  void reduce(Coefficients& row) const {
    for (size_t i = 0; i < rows_.size(); ++i) {
      const auto& by_theirs = products()[rows_[i][pivots_[i]]];
      const auto& by_ours = products()[row[pivots_[i]]];
      for (size_t at = 0; at < row.size(); ++at)
        row[at] = by_theirs[row[at]] ^ by_ours[rows_[i][at]];
    }
  }

  std::vector<Coefficients> rows_;
  std::vector<size_t> pivots_;
};

u64 hash_at(Spot spot) {
  BlockData contents;
  spot.medium->image.read(spot.block, contents.data());
  return hash(contents);
}

}  // namespace

void Oracle::begin(const std::map<u64, u64>& values) {
  const Geometry geometry = world_.engine->report().geometry;
  code_ = geometry.code;
  values_ = values;
  for (const Medium& medium : world_.media)
    spot_of({.slot = {}, .path = medium.path, .offset = {}, .guessed = true});
  for (const auto& [block, value] : values) {
    if (block % geometry.data_blocks() >= geometry.lanes()) continue;
    Lane lane;
    for (u64 data = 0; data < code_->data_elements(); ++data) {
      lane.blocks.push_back(block + data * geometry.lanes());
      lane_of_[lane.blocks.back()] = lanes_.size();
    }
    const Location where = *world_.engine->locate(ArrayOffset(block * kBlockSize));
    for (const Location::Place& place : where.stripe)
      lane.positions.push_back({.home_slot = place.slot});
    encode(lane);
    lanes_.push_back(std::move(lane));
  }
  look();
}

// A member's places are read from its disk when it is first seen, before its table is damaged.
Spot Oracle::spot_of(const Location::Place& place) {
  Medium& medium = world_.medium_at(place.path);
  if (!readers_.contains(&medium)) {
    const Label label = label_on(medium).value_or(Label());
    const MemberReader& reader = readers_.try_emplace(&medium, medium, label).first->second;
    for (u64 at = 0; label.root.place != 0 && at < label.areas.data_blocks; at += reader.segment())
      place_codes_[{&medium, at / reader.segment()}] = reader.code_of(MemberBlock(at));
  }
  const MemberReader& reader = readers_.at(&medium);
  const u64 block =
      reader.block_at(place.block, place_codes_[{&medium, place.block.value / reader.segment()}]);
  if (!place.guessed && place.offset.value != block * kBlockSize)
    world_.fault(
        fmt::format("block {} of {} is not where the format says", place.block.value, place.path));
  return {&medium, block, place.block};
}

void Oracle::encode(Lane& lane) const {
  std::vector<BlockData> data(lane.blocks.size());
  for (size_t i = 0; i < data.size(); ++i) {
    for (u64 sector = 0; sector < 8; ++sector) {
      Model::fill(values_.at(lane.blocks[i]), 8 * lane.blocks[i] + sector,
                  &data[i][sector * kSectorSize]);
    }
  }
  for (u32 position = 0; position < code_->positions(); ++position) {
    BlockData sum{};
    for (const Entry& term : code_->column(position)) {
      const auto& times = products()[term.coefficient];
      const BlockData& operand = data[term.index];
      if (term.coefficient == 1) {
        for (size_t at = 0; at < kBlockSize; ++at) sum[at] ^= operand[at];
      } else {
        for (size_t at = 0; at < kBlockSize; ++at) sum[at] ^= times[operand[at]];
      }
    }
    lane.positions[position].hash = hash(sum);
  }
}

void Oracle::look() {
  present_.clear();
  current_.clear();
  ++looks_;
  std::set<Slot> changing;
  for (const MemberReport& member : world_.engine->report().members) {
    if (member.state == MemberState::kJoining) changing.insert(member.slot);
    const Medium& medium = world_.medium_at(member.path);
    if (!medium.plugged || member.state == MemberState::kAbsent ||
        member.state == MemberState::kFailed) {
      continue;
    }
    present_.insert(&medium);
    if (member.state == MemberState::kActive && !member.spared) current_.insert(&medium);
  }
  for (const Medium* medium : current_) current_at_[medium] = looks_;
  for (Lane& lane : lanes_) look_at(lane, changing);
}

void Oracle::look_at(Lane& lane, const std::set<Slot>& changing) {
  std::erase_if(lane.missed_by, [&](const Medium* medium) { return current_.contains(medium); });
  const Location where = *world_.engine->locate(ArrayOffset(lane.blocks[0] * kBlockSize));
  for (size_t i = 0; i < lane.positions.size(); ++i) {
    const Location::Place& place = where.stripe[i];
    Position& position = lane.positions[i];
    const Spot spot = spot_of(place);
    const bool in_use = current_.contains(spot.medium);
    const bool moved = position.spot.medium != nullptr && position.spot != spot;
    if (moved || (in_use && !position.in_use))
      position.doubtful = !position.kept_at_home || place.slot != position.home_slot;
    // An earlier rebuild may have left the bytes there, also one that was never finished.
    const bool reused = !position.spots.insert(spot).second;
    if (moved && position.doubtful && (reused || now() < read_errors_until + kRepairTime))
      position.doubtful_until = now() + kRepairTime;
    if (hash_at(spot) != position.hash) position.wrong_at = looks_;
    position.in_use = in_use;
    position.spot = spot;
    if (place.slot == position.home_slot) position.home = spot;
    if (!in_use || spot != position.home || changing.contains(place.slot) || position.doubtful ||
        is_unvouched(spot) || position.wrong_at == looks_) {
      position.unsure_at = looks_;
    }
  }
  for (Position& position : lane.positions) {
    position.kept_at_home = current_.contains(position.home.medium)
                                ? !position.doubtful && !is_unvouched(position.home)
                                : holds(lane, position, position.home, View::kEver);
  }
  if (std::ranges::none_of(lane.positions, &Position::doubtful)) return;
  if (!uncomputable(lane, View::kPresent).empty()) return;
  for (Position& position : lane.positions) {
    if (now() >= position.doubtful_until) position.doubtful = false;
  }
}

bool Oracle::is_unvouched(Spot spot) const {
  for (auto [range, end] = unvouched.equal_range(spot.medium); range != end; ++range) {
    if (spot.index >= range->second.first && spot.index < range->second.second) return true;
  }
  return false;
}

// A write changes one strip more than the code can lose.
bool Oracle::could_hide_a_write(const Lane& lane, const Position& position, Spot spot,
                                const std::set<const Medium*>& unwell) const {
  const auto left = current_at_.find(spot.medium);
  if (left == current_at_.end()) return true;
  std::set<size_t> strips;
  for (size_t i = 0; i < lane.positions.size(); ++i) {
    const Position& other = lane.positions[i];
    if (&other == &position || other.unsure_at >= left->second ||
        unwell.contains(other.spot.medium))
      strips.insert(i / code_->elements());
  }
  return strips.size() > code_->tolerance();
}

bool Oracle::holds(const Lane& lane, const Position& position, Spot spot, View view,
                   const std::set<const Medium*>& unwell) const {
  const Medium* medium = spot.medium;
  if (dead.contains(medium) || unwell.contains(medium)) return false;
  if (view == View::kPresent && !present_.contains(medium)) return false;
  if (medium->bad_blocks.contains(spot.block) &&
      (view == View::kPresent || !passing.contains(spot)))
    return false;
  if (view != View::kBytes) {
    if (lane.missed_by.contains(medium) || is_unvouched(spot)) return false;
    if (position.doubtful && spot == position.spot) return false;
    // What lay in spare space on it may have changed hands.
    if (!current_.contains(medium) &&
        (spot != position.home || could_hide_a_write(lane, position, spot, unwell))) {
      return false;
    }
  }
  return hash_at(spot) == position.hash;
}

std::vector<u64> Oracle::uncomputable(const Lane& lane, View view,
                                      const std::set<const Medium*>& unwell) const {
  Span known;
  size_t rank = 0;
  for (u32 i = 0; i < lane.positions.size() && rank < lane.blocks.size(); ++i) {
    const Position& position = lane.positions[i];
    bool held = holds(lane, position, position.spot, view, unwell);
    if (!held && view != View::kPresent && position.home != position.spot)
      held = holds(lane, position, position.home, view);
    if (!held) continue;
    Coefficients row(lane.blocks.size());
    for (const Entry& term : code_->column(i)) row[term.index] = term.coefficient;
    rank += known.add(std::move(row)) ? 1 : 0;
  }
  std::vector<u64> blocks;
  for (size_t data = 0; data < lane.blocks.size() && rank < lane.blocks.size(); ++data) {
    Coefficients row(lane.blocks.size());
    row[data] = 1;
    if (!known.has(std::move(row))) blocks.push_back(lane.blocks[data]);
  }
  return blocks;
}

void Oracle::check_nothing_given_up() {
  look();
  for (const Lane& lane : lanes_) {
    for (const u64 block : uncomputable(lane, View::kBytes)) {
      if (is_forfeit(block)) continue;
      world_.fault(fmt::format("block {} could be saved, and was given up on the disks", block));
    }
  }
}

void Oracle::accept_losses() {
  look();
  for (const Lane& lane : lanes_) {
    for (const u64 block : uncomputable(lane, View::kEver)) {
      if (forfeit_.insert(block).second) world_.trace(fmt::format("block {} is forfeit", block));
    }
  }
}

// What the members that are there cannot compute may be in the write's way.
void Oracle::before_write(u64 block, u64 value) {
  const size_t index = lane_of_.at(block);
  Lane& lane = lanes_[index];
  for (const u64 other : uncomputable(lane, View::kPresent)) forfeit_.insert(other);
  forfeit_.erase(block);
  values_[block] = value;
  encode(lane);
  unsaved_.insert(index);
  for (const Position& position : lane.positions) {
    for (const Medium* medium : {position.spot.medium, position.home.medium}) {
      if (!current_.contains(medium)) lane.missed_by.insert(medium);
    }
  }
}

void Oracle::note_unsaved_repairs(const Medium* medium) {
  for (Lane& lane : lanes_) {
    for (Position& position : lane.positions) {
      if (position.wrong_at < saved_at_ || (medium != nullptr && position.spot.medium != medium))
        continue;
      position.doubtful = true;
      position.doubtful_until = now() + kRepairTime;
    }
  }
}

void Oracle::note_left(const Medium& medium) {
  note_unsaved_repairs(&medium);
  for (const size_t index : unsaved_) lanes_[index].missed_by.insert(&medium);
}

bool Oracle::is_readable(u64 block, const std::set<const Medium*>& unwell) const {
  return !is_forfeit(block) &&
         std::ranges::count(uncomputable(lanes_[lane_of_.at(block)], View::kPresent, unwell),
                            block) == 0;
}

// A leaf that cannot be read stays as it is while a block may need it, and so does all under it.
void Oracle::check_redundancy() {
  const bool has_losses = !world_.engine->report().lost.empty();
  const auto spoilt = std::exchange(unvouched, {});
  look();
  for (const Lane& lane : lanes_) {
    if (std::ranges::any_of(lane.blocks, [&](u64 block) { return is_forfeit(block); })) continue;
    for (const Position& position : lane.positions) {
      if (!present_.contains(position.spot.medium) ||
          (has_losses && spoilt.contains(position.spot.medium)) ||
          holds(lane, position, position.spot, View::kBytes)) {
        continue;
      }
      world_.fault(fmt::format("the lane of block {} was not repaired on {}", lane.blocks[0],
                               position.spot.medium->path));
    }
  }
}

std::vector<std::pair<Spot, bool>> Oracle::spots_of(u64 block) const {
  std::vector<std::pair<Spot, bool>> spots;
  for (const Position& position : lanes_[lane_of_.at(block)].positions)
    spots.emplace_back(position.spot, position.spot == position.home);
  return spots;
}

}  // namespace weft::sim
