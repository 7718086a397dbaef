// What one operation knows of the stored blocks in some lanes of a stripe. It does no I/O.
//
// 1. All blocks of a lane that verify against trusted entries belong to one codeword.
// 2. Only such blocks, or cached copies of them, are ever operands.
// 3. A write keeps 1 by listing every affected block on a live location, as lost if it must.
#pragma once

#include <functional>
#include <optional>

#include "lib/array/stripe/retry_timer.h"
#include "lib/array/volume/volume.h"

namespace weft {

// One block of the stripe, on one side of its strip.
struct BlockRef {
  u32 position = 0;
  u32 lane = 0;
  Side side = kCurrent;
};

struct BlockStatus {
  BlockEntry entry;
  bool bad = false;          // Its contents failed.
  bool unread = false;       // They failed outright, which may pass.
  bool unread_page = false;  // So did the page with its entry.
  bool unchanged = false;    // Its entry is old, but shown to be current.
};

enum class StoredData : u8 {
  kInUse,
  kIgnored,  // The stripe is new, or is encoded afresh. No location counts as holding anything.
};

using LocationFilter = std::function<bool(const StripLocation& location)>;

Bits lanes_of(const Shape& shape, Blocks blocks);

class StripeBlocks {
 public:
  // Covers these lanes, and no others may be named.
  StripeBlocks(const Membership& members, const StripeLock& lock, const Bits& lanes,
               StoredData stored);

  [[nodiscard]] const Shape& shape() const { return shape_; }
  [[nodiscard]] const Code& code() const { return shape_.code(); }
  [[nodiscard]] const StripeMap& map() const { return map_; }
  [[nodiscard]] bool in_use() const { return stored_ == StoredData::kInUse; }
  // Whether some strip has no location to rely on.
  [[nodiscard]] bool degraded() const;

  // Ascending.
  [[nodiscard]] std::span<const u16> lanes() const { return {lanes_.data(), lanes_.size()}; }
  [[nodiscard]] Bits all_lanes() const;
  [[nodiscard]] bool covers(u32 lane) const {
    return lane < ranks_.size() && lanes_[rank(lane)] == lane;
  }
  // For arrays by lane, and for arrays by position or data element and then lane.
  [[nodiscard]] size_t rank(u32 lane) const { return ranks_[lane]; }
  [[nodiscard]] size_t index(u32 row, u32 lane) const {
    return size_t{row} * lanes_.size() + rank(lane);
  }

  [[nodiscard]] const StripLocations& locations(u32 position) const {
    return map_[elements_ == 1 ? position : position / elements_];
  }
  [[nodiscard]] const StripLocation& location(BlockRef block) const {
    return locations(block.position)[block.side];
  }
  [[nodiscard]] MemberBlock place(BlockRef block) const {
    if (elements_ == 1) return shape_.at_depth(location(block).depth + block.lane);
    return block_at(shape_, location(block), block.position, block.lane);
  }
  [[nodiscard]] ChecksumTable& table(BlockRef block) const { return location(block).member->table; }
  // Calls visit(block) for these lanes' blocks on each live location.
  void for_each_live(const Bits& lanes, auto visit) const {
    for (u32 position = 0; position < code().positions(); ++position) {
      for (const Side side : kSides) {
        if (!locations(position)[side].live()) continue;
        for (const u32 lane : lanes) visit(BlockRef{position, lane, side});
      }
    }
  }

  BlockStatus& status(BlockRef block) {
    return statuses_[index(block.position, block.lane)][block.side];
  }
  [[nodiscard]] const BlockStatus& status(BlockRef block) const {
    return statuses_[index(block.position, block.lane)][block.side];
  }
  [[nodiscard]] const BlockEntry& entry(BlockRef block) const { return status(block).entry; }
  // The positions whose entries have been looked up.
  Bits& loaded() { return loaded_; }
  [[nodiscard]] bool all_loaded() const { return loaded_.count() == code().positions(); }

  // Whether the location's entry says what the block holds.
  [[nodiscard]] bool knows(BlockRef block) const {
    const StripLocation& where = location(block);
    const BlockStatus& known = status(block);
    return where.live() && known.entry.checksum != Checksum::lost() &&
           (known.entry.sequence >= where.trusted_from || known.unchanged);
  }
  // Whether it knows, and has not been found without it.
  [[nodiscard]] bool holds(BlockRef block) const {
    if (!in_use() || !knows(block) || status(block).bad) return false;
    return !is_distrusted(block.lane) || code().is_home(block.position);
  }
  // Whether the location is live, and needs the block written to it.
  [[nodiscard]] bool lacks(BlockRef block) const;
  // The checksum of a block's contents, if a trusted entry gives it.
  [[nodiscard]] std::optional<Checksum> known_checksum(u32 position, u32 lane) const;
  [[nodiscard]] bool has_unread_page(u32 position, u32 lane) const {
    const auto& both = statuses_[index(position, lane)];
    return both[kCurrent].unread_page || both[kTarget].unread_page;
  }
  // The members that failed a read in these lanes, among the locations that `filter` picks.
  [[nodiscard]] Failures failures(const Bits& lanes, const LocationFilter& filter = {}) const;

  // For a lane whose parity contradicts a checksum: only its plain data is held from now on.
  void distrust_parity(u32 lane) { distrusted_.set(lane); }
  [[nodiscard]] bool is_distrusted(u32 lane) const { return distrusted_.test(lane); }

 private:
  const Shape& shape_;
  u32 elements_;  // In a strip. Most codes have one, which saves divisions for every block.
  StripeMap map_;
  StoredData stored_;
  boost::container::small_vector<u16, 16> lanes_;
  boost::container::small_vector<u16, 16> ranks_;  // By lane: its place among them.
  boost::container::small_vector<std::array<BlockStatus, 2>, 12> statuses_;
  Bits loaded_;
  Bits distrusted_;
};

}  // namespace weft
