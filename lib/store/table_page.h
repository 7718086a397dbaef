// The stored form of a table's pages: leaves of entries, and inner pages of pointers.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <vector>

#include "lib/store/entry.h"

namespace weft {

static_assert(std::endian::native == std::endian::little, "entries are copied as they are stored");

inline constexpr u64 kEntrySize = u64{2} * Checksum::kSize;
inline constexpr u64 kLeafEntries = kBlockSize / kEntrySize;

inline BlockEntry load_entry(const u8* bytes) {
  u64 low = 0;
  u32 high = 0;
  std::memcpy(&low, bytes, sizeof low);
  std::memcpy(&high, bytes + sizeof low, sizeof high);
  return {{low << 16 >> 16}, Sequence(low >> 48 | u64{high} << 16)};
}

inline void store_entry(u8* bytes, BlockEntry entry) {
  std::memcpy(bytes, &entry.checksum.value, Checksum::kSize);
  std::memcpy(bytes + Checksum::kSize, &entry.sequence.value, Checksum::kSize);
}

struct Pointer {
  static constexpr u32 kSize = 16;

  BlockEntry page;  // Its checksum, and its sequence number. Zero: everything under it is unset.
  bool second = false;    // Which of its two places.
  bool occupied = false;  // An entry under it may be other than zero.

  static Pointer load(const u8* bytes) {
    return {load_entry(bytes), (bytes[kEntrySize] & 1) != 0, (bytes[kEntrySize] & 2) != 0};
  }
  void store(u8* bytes) const {
    store_entry(bytes, page);
    bytes[kEntrySize] = (second ? 1 : 0) | (occupied ? 2 : 0);
  }
  bool operator==(const Pointer&) const = default;
};

inline constexpr u64 kFanout = kBlockSize / Pointer::kSize;

// The number of the first page of each level, from the leaves up, and then the count of all pages.
inline std::vector<u64> level_bounds(u64 entries) {
  u64 pages = divide_up(std::max<u64>(entries, 1), kLeafEntries);
  std::vector<u64> bounds{0, pages};
  do {
    pages = divide_up(pages, kFanout);
    bounds.push_back(bounds.back() + pages);
  } while (pages > 1);
  return bounds;
}

// Each page has two places.
inline u64 table_blocks_for(u64 entries) { return 2 * level_bounds(entries).back(); }

// The pointer to a page with these contents. Level 0 is a leaf.
inline Pointer pointer_for(const u8* page, u32 level, bool second) {
  Pointer pointer{.page = {Checksum::of(page)}, .second = second};
  for (u64 i = 0; i < (level == 0 ? kLeafEntries : kFanout); ++i) {
    const u8* item = page + i * (level == 0 ? kEntrySize : Pointer::kSize);
    const BlockEntry entry = load_entry(item);
    pointer.page.sequence = std::max(pointer.page.sequence, entry.sequence);
    if (level == 0 ? entry.checksum != Checksum::zero() : Pointer::load(item).occupied)
      pointer.occupied = true;
  }
  return pointer;
}

}  // namespace weft
