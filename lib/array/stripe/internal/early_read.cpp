#include "lib/array/stripe/internal/early_read.h"

#include <algorithm>

namespace weft {
namespace {

std::pair<u32, u32> order_of(BlockRef block) { return {block.position, block.lane}; }

}  // namespace

size_t EarlyRead::plan(std::span<const BlockRef> wanted) {
  planned_.clear();
  while (!wanted.empty()) {
    const auto end = std::ranges::upper_bound(wanted, wanted[0].position, {}, &BlockRef::position);
    plan_position({wanted.begin(), end});
    wanted = {end, wanted.end()};
  }
  return planned_.size();
}

void EarlyRead::plan_position(std::span<const BlockRef> wanted) {
  std::vector<EarlyBlock> some;
  std::optional<SegmentNumber> last;
  for (const BlockRef block : wanted) {
    const StripLocation& location = blocks_.location(block);
    if (!location.live()) continue;
    const SegmentNumber segment = location.member->areas().segment_of(blocks_.place(block));
    if (std::exchange(last, segment) == segment) continue;
    if (const std::optional<MemberOffset> leaf = location.member->table.leaf_to_read(segment))
      some.push_back({.member = location.member, .offset = *leaf, .leaf_of = segment});
  }
  if (some.empty()) return;
  Member* member = some[0].member;
  for (const BlockRef block : wanted) {
    if (blocks_.location(block).member != member) continue;
    if (const std::optional<MemberOffset> source = member->try_source_of(blocks_.place(block)))
      some.push_back({member, *source, block});
  }
  std::ranges::sort(some, {}, &EarlyBlock::offset);

  // Two commands may cost a turn of the disk more than one. For a small read that is still less
  // than the bytes between them would.
  const u64 longest_gap = std::min<u64>(2 * wanted.size(), kLeafEntries / 2) * kBlockSize;
  for (size_t i = 0; i < some.size(); ++i) {
    MemberOffset next = i > 0 ? some[i - 1].offset + kBlockSize : some[i].offset;
    const bool joins = some[i].member == member && next + longest_gap >= some[i].offset;
    for (; joins && next < some[i].offset; next += kBlockSize) planned_.push_back({member, next});
    planned_.push_back(some[i]);
  }
}

Task<> EarlyRead::run(u8* memory, IoClass io_class) {
  Transfers reads(io_class);
  reads.reserve(planned_.size());
  for (size_t i = 0; i < planned_.size(); ++i)
    reads.read_if_easy(planned_[i].member->channel, planned_[i].offset, memory + i * kBlockSize);
  co_await reads.run();
  for (size_t i = 0; i < planned_.size(); ++i) {
    const EarlyBlock& each = planned_[i];
    const u8* contents = memory + i * kBlockSize;
    if (reads.failed(i)) continue;
    if (each.block) read_.emplace_back(*each.block, contents);
    if (each.leaf_of) co_await each.member->table.offer_leaf(*each.leaf_of, contents);
  }
  planned_ = {};
  std::ranges::sort(read_, {}, [](const auto& entry) { return order_of(entry.first); });
}

const u8* EarlyRead::verified(BlockRef block) const {
  const auto found = std::ranges::lower_bound(
      read_, order_of(block), {}, [](const auto& entry) { return order_of(entry.first); });
  const bool good = found != read_.end() && order_of(found->first) == order_of(block) &&
                    found->first.side == block.side &&
                    Checksum::of(found->second) == blocks_.entry(block).checksum;
  return good ? found->second : nullptr;
}

}  // namespace weft
