// How a member is divided.
//
//     packed       labels | table | journal | data | unused | labels
//     segmented    labels | table | journal | index | places | unused | labels
//
// A *segment* is the blocks whose entries share one leaf of the table. A *place* is room for one
// segment, with a copy of that leaf in its middle. There are a few more places than segments, and
// each segment starts in its *home* place. The *index* holds the table's inner pages, each twice.
//
// Format 1 is always packed. A member that has grown has one more *region* for each time: another
// table, index and row of places, after the last.
#pragma once

#include <array>
#include <boost/container/static_vector.hpp>
#include <optional>
#include <vector>

#include "lib/base/codec.h"
#include "lib/store/table_page.h"

namespace weft {

inline constexpr u64 kMinMemberSize = 32 * kMiB;
inline constexpr u64 kMaxMemberSize = 1024 * kTiB;
inline constexpr u64 kMaxJournalBlocks = 4 * kGiB / kBlockSize;
// With fewer spare places, a checkpoint would follow every few stripes.
inline constexpr u64 kLeastSparePlaces = 8;
inline constexpr u64 kMaxSparePlaces = 768;

inline constexpr u64 kLabelZone = kMiB;  // At each end.
inline constexpr u64 kMaxLabelSize = 508 * kKiB;
// Written to learn whether a member still takes writes. The block after it is the heartbeat's.
inline constexpr MemberOffset kProbeOffset{2 * kMaxLabelSize};

inline constexpr u32 kLabelCopies = 4;

// Copies 0 and 2 are one pair, 1 and 3 the other.
inline MemberOffset label_offset(u64 member_size, u32 copy) {
  const u64 zone = copy < 2 ? 0 : round_down(member_size, kBlockSize) - kLabelZone;
  return MemberOffset(zone + copy % 2 * kMaxLabelSize);
}

using SegmentNumber = Quantity<struct SegmentNumberTag, u64>;
using SegmentPlace = Quantity<struct SegmentPlaceTag, u32>;
// Of a segment whose page of the index is lost.
inline constexpr SegmentPlace kUnknownPlace{kUnknownPlaceCode - 1};

struct Segmenting {
  static Segmenting usual(u64 member_size);

  u64 segment_blocks = kLeafEntries;  // Only a simulation wants fewer.
  u64 spare_places = 0;
};

// Its first three fields are stored. The first two count those of the regions before it too.
struct MemberRegion {
  bool operator==(const MemberRegion&) const = default;

  u64 entries = 0;  // Of the table.
  u64 data_blocks = 0;
  u64 spare_places = 0;  // They come before its segments' homes.

  PageCounts first_page{};
  PageCounts end_page{};
  SegmentNumber first_segment{};
  SegmentNumber end_segment{};
  SegmentPlace first_place{};
  SegmentPlace end_place{};
  MemberOffset table{};
  MemberOffset index{};
  MemberOffset places{};
};

struct Areas {
  using PageCopies = boost::container::static_vector<MemberOffset, 3>;

  // The largest that fit, packed or segmented; data_blocks is 0 if none do.
  static Areas within(u64 member_size, u64 journal_blocks);
  static Areas within(u64 member_size, u64 journal_blocks, Segmenting segmenting);
  // For a member that must hold `ring` blocks: with fewer spare places if need be, or even packed.
  static Areas for_ring(u64 member_size, u64 journal_blocks, Segmenting segmenting, u64 ring);
  // What packed areas become, with the table and all data still where they are.
  [[nodiscard]] Areas converted(u64 member_size, u64 spare_places) const;
  // With another region, if they are indexed and the member has room for one.
  [[nodiscard]] Areas grown(u64 member_size) const;

  [[nodiscard]] bool segmented() const { return !regions.empty(); }
  [[nodiscard]] bool converting() const { return segmented() && !indexed; }
  [[nodiscard]] u64 entries() const { return segmented() ? regions.back().entries : data_blocks; }
  [[nodiscard]] u64 spare_places() const;
  [[nodiscard]] SegmentPlace end_place() const;

  [[nodiscard]] SegmentNumber segment_of(MemberBlock block) const {
    // Dividing by a constant is several times faster.
    return SegmentNumber(segment_blocks == kLeafEntries ? block.value / kLeafEntries
                                                        : block.value / segment_blocks);
  }
  [[nodiscard]] MemberBlock start_of(SegmentNumber segment) const {
    return MemberBlock(segment.value * segment_blocks);
  }
  [[nodiscard]] MemberBlock end_of(SegmentNumber segment) const {
    return std::min(start_of(segment + 1), MemberBlock(data_blocks));
  }
  [[nodiscard]] SegmentPlace home(SegmentNumber segment) const;
  // Between a place and its code in a Pointer.
  [[nodiscard]] u32 code_of(SegmentNumber segment, SegmentPlace place) const;
  [[nodiscard]] SegmentPlace place_of(SegmentNumber segment, u32 code) const;

  [[nodiscard]] static MemberOffset table(u64 page) {
    return MemberOffset(kLabelZone + page * kBlockSize);
  }
  // Where a page of the table is kept, in the place that `second` picks.
  [[nodiscard]] PageCopies page(u32 level, u64 number, bool second) const;
  [[nodiscard]] MemberOffset journal(u64 block) const { return table(table_blocks + block); }
  // Where a block lies while its segment is at home, and while that is in `place`.
  [[nodiscard]] MemberOffset data(MemberBlock block) const;
  [[nodiscard]] MemberOffset data(MemberBlock block, SegmentPlace place) const;
  // The copy of its leaf, if the segment has one there, on a member that may have shrunk.
  [[nodiscard]] std::optional<MemberOffset> leaf_copy(SegmentNumber segment, SegmentPlace place,
                                                      u64 member_size) const;
  // No client's data lies outside these, other than in the journal.
  [[nodiscard]] MemberOffset data_start() const;
  [[nodiscard]] MemberOffset data_end() const;
  // How much of the data area lies before the end labels, on a member that may have shrunk.
  [[nodiscard]] u64 usable_blocks(u64 member_size) const;

  // What format 2 adds to the three counts below, which must be set before decoding it.
  void encode_segments(Encoder& out) const;
  void decode_segments(Decoder& in);
  bool operator==(const Areas&) const = default;

  u64 table_blocks = 0;  // Before the journal.
  u64 journal_blocks = 0;
  u64 data_blocks = 0;
  u64 segment_blocks = kLeafEntries;
  std::vector<MemberRegion> regions{};
  SegmentNumber packed_end{};  // While it is converting: the segments before this are still packed.
  // Not stored. Once no label has any packed, inner pages go to the index as well as to the table.
  bool filling_index = false;
  bool indexed = false;  // They are all in the index, and go there alone.
};

}  // namespace weft
