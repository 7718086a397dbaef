// Reads blocks before their entries are known, together with the copies of their leaves. A hard
// disk then passes both in one turn. Nothing read here is believed until its checksum is.
#pragma once

#include <vector>

#include "lib/array/stripe/internal/blocks.h"

namespace weft {

class EarlyRead {
 public:
  explicit EarlyRead(const StripeBlocks& blocks) : blocks_(blocks) {}

  // `wanted` is by position, then lane. It takes the positions that lack a leaf. Returns how many
  // blocks of memory that needs, or 0 if there is nothing to read.
  size_t plan(std::span<const BlockRef> wanted);
  // Gives the tables the leaves that verify.
  Task<> run(u8* memory, IoClass io_class);
  // Its contents, if they were read and have the checksum of its entry. Otherwise null.
  [[nodiscard]] const u8* verified(BlockRef block) const;

 private:
  struct EarlyBlock {
    Member* member = nullptr;
    MemberOffset offset;
    std::optional<BlockRef> block{};  // With neither of these, it only joins its neighbours.
    std::optional<SegmentNumber> leaf_of{};
  };

  void plan_position(std::span<const BlockRef> wanted);

  const StripeBlocks& blocks_;
  std::vector<EarlyBlock> planned_;
  std::vector<std::pair<BlockRef, const u8*>> read_;  // By position, then lane.
};

}  // namespace weft
