// The stored form of a table's pages: leaves of entries, and inner pages of pointers.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>
#include <numeric>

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

// Where a segment lies: 0 at home, else its place plus 1, or this. Always 0 in format 1.
inline constexpr u32 kUnknownPlaceCode = (u32{1} << 30) - 1;

inline u32 load_word(const u8* bytes) {
  u32 word = 0;
  std::memcpy(&word, bytes, sizeof word);
  return word;
}
inline void store_word(u8* bytes, u32 word) { std::memcpy(bytes, &word, sizeof word); }

// A leaf ends with that code.
inline constexpr u64 kLeafPlaceAt = kLeafEntries * kEntrySize;

struct Pointer {
  static constexpr u32 kSize = 16;

  BlockEntry page;  // Its checksum, and its sequence number. Zero: everything under it is unset.
  bool second = false;    // Which of its two places.
  bool occupied = false;  // An entry under it may be other than zero.
  u32 place = 0;  // A leaf's code. For an inner page, 1 if one under it may be other than 0.

  static Pointer load(const u8* bytes) {
    const u32 word = load_word(bytes + kEntrySize);
    return {load_entry(bytes), (word & 1) != 0, (word & 2) != 0, word >> 2};
  }
  void store(u8* bytes) const {
    store_entry(bytes, page);
    store_word(bytes + kEntrySize, (second ? 1 : 0) | (occupied ? 2 : 0) | place << 2);
  }
  bool operator==(const Pointer&) const = default;
};

inline constexpr u64 kFanout = kBlockSize / Pointer::kSize;

inline constexpr u32 kMaxLevels = 5;

// How many pages each level has, from the leaves up. There are at least two levels, the last of
// them has the root alone, and the counts above it are 0.
using PageCounts = std::array<u64, kMaxLevels>;
inline PageCounts page_counts(u64 entries, u64 leaf_entries = kLeafEntries) {
  PageCounts counts{divide_up(std::max<u64>(entries, 1), leaf_entries)};
  for (u32 level = 1; level == 1 || counts.at(level - 1) > 1; ++level)
    counts.at(level) = divide_up(counts.at(level - 1), kFanout);
  return counts;
}

// Each page has two places.
inline u64 table_blocks_for(u64 entries, u64 leaf_entries = kLeafEntries) {
  const PageCounts counts = page_counts(entries, leaf_entries);
  return 2 * std::reduce(counts.begin(), counts.end());
}

inline u64 inner_pages_for(u64 entries) {
  const PageCounts counts = page_counts(entries);
  return std::reduce(counts.begin() + 1, counts.end());
}

// The pointer to a page with these contents. Level 0 is a leaf.
inline Pointer pointer_for(const u8* page, u32 level, bool second) {
  Pointer pointer{.page = {Checksum::of(page)}, .second = second};
  for (u64 i = 0; i < (level == 0 ? kLeafEntries : kFanout); ++i) {
    const u8* item = page + i * (level == 0 ? kEntrySize : Pointer::kSize);
    const BlockEntry entry = load_entry(item);
    pointer.page.sequence = std::max(pointer.page.sequence, entry.sequence);
    if (level == 0 ? entry.checksum != Checksum::zero() : Pointer::load(item).occupied)
      pointer.occupied = true;
    if (level > 0 && Pointer::load(item).place != 0) pointer.place = 1;
  }
  if (level == 0) pointer.place = load_word(page + kLeafPlaceAt) & kUnknownPlaceCode;
  return pointer;
}

}  // namespace weft
