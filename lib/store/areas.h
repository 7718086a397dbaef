// How a member is divided:  labels | table | journal | data | unused | labels
#pragma once

#include "lib/base/units.h"

namespace weft {

inline constexpr u64 kMinMemberSize = 32 * kMiB;
inline constexpr u64 kMaxMemberSize = 1024 * kTiB;
inline constexpr u64 kMaxJournalBlocks = 4 * kGiB / kBlockSize;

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

struct Areas {
  // The largest that fit; data_blocks is 0 if none do.
  static Areas within(u64 member_size, u64 journal_blocks);

  [[nodiscard]] static MemberOffset table(u64 page) {
    return MemberOffset(kLabelZone + page * kBlockSize);
  }
  [[nodiscard]] MemberOffset journal(u64 block) const { return table(table_blocks + block); }
  [[nodiscard]] MemberOffset data(MemberBlock block) const {
    return journal(journal_blocks + block.value);
  }
  // How much of the data area lies before the end labels, on a member that may have shrunk.
  [[nodiscard]] u64 usable_blocks(u64 member_size) const;
  bool operator==(const Areas&) const = default;

  u64 table_blocks = 0;
  u64 journal_blocks = 0;
  u64 data_blocks = 0;
};

}  // namespace weft
