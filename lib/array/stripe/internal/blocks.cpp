#include "lib/array/stripe/internal/blocks.h"

#include <algorithm>

namespace weft {

Bits lanes_of(const Shape& shape, Blocks blocks) {
  const u32 count = shape.geometry.lanes();
  Bits lanes;
  for (u64 i = 0; i < std::min<u64>(blocks.count(), count); ++i)
    lanes.set(static_cast<u32>((blocks.first.value + i) % count));
  return lanes;
}

StripeBlocks::StripeBlocks(const Membership& members, const StripeLock& lock, const Bits& lanes,
                           StoredData stored)
    : shape_(*lock.shape),
      elements_(shape_.code().elements()),
      map_(map_stripe(members, shape_, lock.stripe)),
      stored_(stored) {
  ranks_.resize(lanes.limit());
  for (const u32 lane : lanes) {
    ranks_[lane] = static_cast<u16>(lanes_.size());
    lanes_.push_back(static_cast<u16>(lane));
  }
  statuses_.resize(lanes_.size() * code().positions());
}

bool StripeBlocks::degraded() const {
  return std::ranges::any_of(map_, [](const StripLocations& strip) {
    return !strip[kCurrent].live() || !strip[kCurrent].in_sync();
  });
}

Bits StripeBlocks::all_lanes() const {
  Bits all;
  for (const u32 lane : lanes_) all.set(lane);
  return all;
}

// What a spared member held before it left may serve as a source. It is copied back all the same,
// since nothing has verified it for a long time.
bool StripeBlocks::lacks(BlockRef block) const {
  const StripLocation& where = location(block);
  if (!where.live()) return false;
  if (!holds(block)) return true;
  return block.side == kTarget && where.owned_from == Sequence() &&
         entry(block).sequence < where.trusted_from;
}

std::optional<Checksum> StripeBlocks::known_checksum(u32 position, u32 lane) const {
  for (const Side side : kSides) {
    const BlockRef block{position, lane, side};
    if (knows(block)) return entry(block).checksum;
  }
  return std::nullopt;
}

Failures StripeBlocks::failures(const Bits& lanes, const LocationFilter& filter) const {
  Failures failed;
  for_each_live(lanes, [&](BlockRef block) {
    if (!status(block).unread && !status(block).unread_page) return;
    if (!filter || filter(location(block))) ++failed[location(block).id];
  });
  return failed;
}

}  // namespace weft
