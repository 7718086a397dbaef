// What a member's table says about one block.
#pragma once

#include "lib/base/units.h"

namespace weft {

// Batches and checkpoints are numbered from one sequence, which never goes back. 48 bits.
using Sequence = Quantity<struct SequenceTag, u64>;
inline constexpr u64 kMaxSequence = (u64{1} << 48) - 1;

// A member's number in the array's state. Unlike a slot, it outlasts a migration, and a
// replacement has one of its own.
using MemberId = Quantity<struct MemberIdTag, u32>;
inline constexpr u32 kMaxMemberIds = 1024;

// A block's contents: zeros, unknown, or 48 bits of their hash.
//
// The hash is not a CRC. File systems end blocks with a CRC-32C of the rest, which gives every
// version of such a block the same CRC-32C and would hide a lost write.
struct Checksum {
  static constexpr u32 kSize = 6;

  static constexpr Checksum zero() { return {0}; }
  static constexpr Checksum lost() { return {1}; }
  static Checksum of(const u8* block);

  // Whether there are contents to store.
  [[nodiscard]] constexpr bool stored() const { return value > 1; }
  constexpr bool operator==(const Checksum&) const = default;

  u64 value = 0;
};

struct BlockEntry {
  Checksum checksum;
  Sequence sequence{};  // When it was set; 0 if it never was.
  bool operator==(const BlockEntry&) const = default;
};

}  // namespace weft
