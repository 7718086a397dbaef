// What a member's table says about one block.
#pragma once

#include "lib/base/units.h"

namespace weft {

// Batches and checkpoints are numbered from one sequence, which never goes back. 48 bits.
using Stamp = Quantity<struct StampTag, u64>;
inline constexpr u64 kMaxStamp = (u64{1} << 48) - 1;

// A member's place in the array's roster. Unlike a slot, it outlasts a migration, and a
// replacement has one of its own.
using Seat = Quantity<struct SeatTag, u32>;
inline constexpr u32 kMaxSeats = 1024;

// A block's contents: zeros, unknown, or 48 bits of their hash.
//
// The hash is not a CRC. File systems end blocks with a CRC-32C of the rest, which gives every
// version of such a block the same CRC-32C and would hide a lost write.
struct Sum {
  static constexpr u32 kSize = 6;

  static constexpr Sum zero() { return {0}; }
  static constexpr Sum lost() { return {1}; }
  static Sum of(const u8* block);

  // Whether there are contents to store.
  [[nodiscard]] constexpr bool stored() const { return value > 1; }
  constexpr bool operator==(const Sum&) const = default;

  u64 value = 0;
};

struct BlockEntry {
  Sum sum;
  Stamp stamp;  // When it was set; 0 if it never was.
  bool operator==(const BlockEntry&) const = default;
};

}  // namespace weft
