#include "lib/store/areas.h"

#include <algorithm>

#include "lib/store/table_page.h"

namespace weft {

Areas Areas::within(u64 member_size, u64 journal_blocks) {
  const u64 blocks = std::min(member_size, kMaxMemberSize) / kBlockSize;
  // The data starts on a multiple of 64 KiB, or of 1 MiB where that costs little.
  const u64 alignment = (member_size < kGiB ? 64 * kKiB : kMiB) / kBlockSize;
  const u64 metadata = round_up(table_blocks_for(blocks) + journal_blocks, alignment);
  const u64 overhead = metadata + 2 * kLabelZone / kBlockSize;
  return {.table_blocks = metadata - journal_blocks,
          .journal_blocks = journal_blocks,
          .data_blocks = blocks - std::min(blocks, overhead)};
}

u64 Areas::usable_blocks(u64 member_size) const {
  const u64 overhead = data(MemberBlock(0)).value + kLabelZone;
  return std::min(data_blocks, (member_size - std::min(member_size, overhead)) / kBlockSize);
}

}  // namespace weft
