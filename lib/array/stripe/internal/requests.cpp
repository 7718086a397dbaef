#include "lib/array/stripe/internal/requests.h"

namespace weft {

LaneRequests::LaneRequests(const StripeBlocks& blocks, const StripeLock& lock, Plans& plans)
    : blocks_(blocks),
      plans_(plans),
      start_(lock.shape->start_of(lock.stripe)),
      locked_(lock.blocks),
      lanes_(blocks.lanes().size()),
      data_(lanes_.size() * blocks.code().data_elements()),
      stored_(lanes_.size() * blocks.code().positions()) {
  for (u32 strip = 0; strip < blocks.map().size(); ++strip) {
    const StripLocations& both = blocks.map()[strip];
    const StripLocation& source = both[both[kCurrent].live() ? kCurrent : kTarget];
    if (source.live() && source.member->avoided()) avoid(strip);
  }
  if (blocks.in_use()) return;
  for (u32 position = 0; position < blocks.code().positions(); ++position) {
    for (const u32 lane : blocks.lanes()) update(position, lane);
  }
}

ArrayBlock LaneRequests::array_block(u32 data, u32 lane) const {
  return start_ + (u64{data} * blocks_.shape().geometry.lanes() + lane);
}

std::pair<u32, u32> LaneRequests::split(ArrayBlock block) const {
  const auto offset = static_cast<u32>(block - start_);
  const u32 lanes = blocks_.shape().geometry.lanes();
  WEFT_CHECK(blocks_.covers(offset % lanes) && offset / lanes < blocks_.code().data_elements());
  return {offset / lanes, offset % lanes};
}

void LaneRequests::want(ArrayBlock block, u8* into) {
  const auto [data, lane] = split(block);
  data_[blocks_.index(data, lane)].into = into;
  at(lane).request.read.set(data);
  if (!first_wanted_) first_wanted_ = block;
}

void LaneRequests::give(ArrayBlock block, const u8* contents, Checksum checksum) {
  const auto [data, lane] = split(block);
  Datum& given = data_[blocks_.index(data, lane)];
  given.fresh = contents;
  given.checksum = checksum;
  at(lane).request.dirty.set(data);
}

void LaneRequests::restore(u32 lane) {
  WEFT_CHECK(blocks_.all_loaded());
  for (u32 position = 0; position < blocks_.code().positions(); ++position) {
    if (blocks_.lacks({position, lane, kCurrent}) || blocks_.lacks({position, lane, kTarget}))
      repair(position, lane);
  }
}

void LaneRequests::avoid(u32 strip) {
  const u32 elements = blocks_.code().elements();
  for (Lane& lane : lanes_) {
    for (u32 row = 0; row < elements; ++row) lane.request.avoid.set(strip * elements + row);
  }
}

void LaneRequests::offer(const std::function<const u8*(ArrayBlock)>& find) {
  for (const u32 lane : blocks_.lanes()) {
    const Request& asked = request(lane);
    if (!asked.read.any() && !asked.dirty.any()) continue;
    for (u32 data = 0; data < blocks_.code().data_elements(); ++data) {
      const std::optional<u32> home = blocks_.code().home(data);
      const ArrayBlock block = array_block(data, lane);
      if (!home || asked.dirty.test(data) || !locked_.contains(block)) continue;
      if (const u8* contents = find(block)) note_verified(*home, lane, contents);
    }
  }
}

void LaneRequests::update(u32 position, u32 lane) {
  Request& asked = at(lane).request;
  for (const Side side : kSides) {
    const BlockRef block{position, lane, side};
    if (!blocks_.holds(block)) continue;
    asked.lost.reset(position);
    if (blocks_.entry(block).checksum == Checksum::zero()) asked.zero.set(position);
    return;
  }
  asked.lost.set(position);
  asked.zero.reset(position);
  const StripLocations& strip = blocks_.locations(position);
  if (!strip[kCurrent].live() && !strip[kTarget].live()) {
    asked.unwritable.set(position);
    asked.repair.reset(position);
  }
}

// A plan takes a position whose entry it has not seen for one that is stored and readable.
void LaneRequests::note_loaded(u32 position) {
  for (const u32 lane : blocks_.lanes()) {
    update(position, lane);
    const Request& asked = request(lane);
    const bool lost = asked.lost.test(position);
    if (lost && repaired_if_lost_.test(position) && !asked.unwritable.test(position))
      repair(position, lane);
    if (lost || asked.zero.test(position)) invalidate_plans();
  }
}

void LaneRequests::note_distrusted(u32 lane) {
  for (u32 position = 0; position < blocks_.code().positions(); ++position) {
    if (blocks_.code().is_home(position)) continue;
    at(lane).request.cached.reset(position);
    update(position, lane);
  }
}

void LaneRequests::plan() {
  plans_valid_ = true;
  const Lane* previous = nullptr;
  for (Lane& lane : lanes_) {
    const Request& asked = lane.request;
    if (!asked.read.any() && !asked.dirty.any() && !asked.repair.any()) {
      lane.program = nullptr;
      continue;
    }
    const bool alike = previous != nullptr && previous->request == asked;
    lane.program = alike ? previous->program : plans_.program(asked);
    previous = &lane;
  }
}

Bits LaneRequests::incomplete_lanes() const {
  Bits lanes;
  for (const u32 lane : blocks_.lanes()) {
    if (program(lane) == nullptr) continue;
    const Plan& plan = *program(lane)->plan;
    if (plan.refused || plan.unreadable.any() || plan.unrepaired.any()) lanes.set(lane);
  }
  return lanes;
}

Bits LaneRequests::unreadable(u32 lane) const {
  const Request& asked = request(lane);
  if (!asked.lost.any()) return {};
  Request everything{.lost = asked.lost, .cached = asked.cached, .zero = asked.zero};
  for (u32 data = 0; data < blocks_.code().data_elements(); ++data) everything.read.set(data);
  return plans_.plan(everything)->unreadable;
}

bool LaneRequests::is_affected(u32 position, u32 lane) const {
  for (const u32 data : request(lane).dirty) {
    if (blocks_.code().coefficient(data, position) != 0) return true;
  }
  return false;
}

}  // namespace weft
