#include "lib/store/segment_copy.h"

#include <vector>

namespace weft {
namespace {

// Writes wait for a checkpoint, so it leaves the rest to the next.
constexpr u64 kMostCopiesPerCheckpoint = 16;
// A bad sector can take seconds each time. A repair may mend it, or a write move it.
constexpr Duration kCopyRetryDelay = std::chrono::minutes(1);

// Those of `wanted` that are not zeros. Nothing if the leaf cannot be read.
Task<std::optional<SegmentBits>> blocks_to_copy(Member& member, SegmentNumber segment,
                                                SegmentBits wanted) {
  const MemberBlock first = member.areas().start_of(segment);
  for (MemberBlock block = first; block < member.areas().end_of(segment); ++block) {
    if (!wanted[block - first]) continue;
    std::optional<BlockEntry> entry = member.table.try_get(block);
    if (!entry) entry = co_await member.table.get(block);
    if (member.table.is_unread(block)) co_return std::nullopt;
    if (entry->checksum == Checksum::zero()) wanted.reset(block - first);
  }
  co_return wanted & ~SegmentBits() >> (kLeafEntries - (member.areas().end_of(segment) - first));
}

}  // namespace

Task<SegmentCopy> copy_segment(Member& member, SegmentNumber segment, SegmentBits wanted,
                               SegmentSite from, SegmentSite to, IoClass io_class,
                               const Buffer& buffer) {
  const MemberBlock first = member.areas().start_of(segment);
  std::vector<std::pair<u64, Checksum>> blocks;
  Transfers reads(io_class);
  for (MemberBlock block = first; block < member.areas().end_of(segment); ++block) {
    if (!wanted[block - first]) continue;
    std::optional<BlockEntry> entry = member.table.try_get(block);
    if (!entry) entry = co_await member.table.get(block);
    if (entry->checksum == Checksum::zero()) continue;
    blocks.emplace_back(block - first, entry->checksum);
    reads.read(member.channel, from.areas.data(block, from.place), buffer.block(block - first),
               entry->checksum);
  }
  const Buffer leaf = member.table.copy_leaf(segment);
  co_await reads.run();

  SegmentCopy copy{.blocks = blocks.size()};
  Transfers writes(io_class);
  for (size_t i = 0; i < blocks.size(); ++i) {
    const auto [rank, checksum] = blocks[i];
    copy.unread[rank] = reads.failed(i);
    if (reads.failed(i)) continue;
    copy.bad[rank] = checksum.stored() && !reads.verified(i);
    writes.write(member.channel, to.areas.data(first + rank, to.place), buffer.block(rank));
  }
  const std::optional<MemberOffset> beside =
      to.areas.leaf_copy(segment, to.place, member.channel.disk()->size());
  if (beside && leaf.size() > 0 && !blocks.empty() && member.table.keeps_leaves_beside())
    writes.write(member.channel, *beside, leaf.data());
  co_await writes.run();
  co_return copy;
}

Task<> finish_moves(Member& member, PageCache& pages,
                    std::function<void(SegmentNumber)> on_damage) {
  Placement& placement = member.placement;
  if (placement.moves().empty() || now() < member.frozen_until) co_return;
  std::vector<SegmentNumber> segments;
  for (const auto& [segment, move] : placement.moves()) {
    if (!placement.is_finished(move)) segments.push_back(segment);
  }
  u64 copies = 0;
  for (const SegmentNumber segment : segments) {
    placement.watch(segment, segment + 1);
    if (placement.was_written(segment)) continue;
    const SegmentMove move = *placement.move_of(segment);
    const std::optional<SegmentBits> rest = co_await blocks_to_copy(member, segment, ~move.moved);
    if (!rest) continue;
    if (rest->any()) {
      if (now() < move.retry_at || ++copies > kMostCopiesPerCheckpoint) continue;
      const Permit memory = co_await pages.begin_bulk_read(member.areas().segment_blocks);
      const Buffer buffer(member.areas().segment_blocks * kBlockSize);
      const SegmentSite from{member.areas(), move.from};
      const SegmentSite to{member.areas(), move.to};
      const SegmentCopy copy =
          co_await copy_segment(member, segment, *rest, from, to, IoClass::kMetadata, buffer);
      if (placement.was_written(segment)) continue;
      if (copy.unread.any() || copy.bad.any()) on_damage(segment);
      // What is wrong twice is taken to be what the disk holds.
      if (copy.unread.any() || (copy.bad.any() && move.retry_at == Instant())) {
        placement.put_off(segment, now() + kCopyRetryDelay);
        continue;
      }
    }
    if (!placement.was_written(segment)) placement.finish_move(segment);
  }
  placement.watch({}, {});
}

}  // namespace weft
