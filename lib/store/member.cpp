#include "lib/store/member.h"

#include <algorithm>

namespace weft {

Replay::Replay(MemberBlock block, BlockEntry entry)
    : block_low_(static_cast<u32>(block.value)), block_high_(block.value >> 32) {
  store_entry(entry_.data(), entry);
}

Member::Member(DiskPtr disk, Label label, PageCache& pages, std::function<void()> on_failure,
               PageSink on_page)
    : channel(std::move(disk), std::move(on_failure)),
      table(channel, pages, label.areas.data_blocks, label.root, label.applied, std::move(on_page)),
      label_(std::move(label)) {
  label_.state = {};
}

void Member::add_replay(const Replay& replay) {
  // Doubling would waste too much.
  if (replays.size() == replays.capacity())
    replays.reserve(replays.size() + replays.size() / 16 + 16);
  replays.push_back(replay);
}

std::vector<Replay>::const_iterator Member::replays_from(MemberBlock block) const {
  return std::ranges::lower_bound(replays, block, {}, &Replay::block);
}

const Replay* Member::replay_of(MemberBlock block) const {
  const auto found = replays_from(block);
  return found != replays.end() && found->block() == block ? &*found : nullptr;
}

std::optional<BlockEntry> Member::try_entry(MemberBlock block) {
  if (const Replay* replay = replay_of(block)) return replay->entry();
  return table.try_get(block);
}

Task<BlockEntry> Member::entry(MemberBlock block, IoClass io_class) {
  if (const std::optional<BlockEntry> known = try_entry(block)) co_return *known;
  co_return co_await table.get(block, io_class);
}

Task<MemberBlock> Member::find(MemberBlock from, MemberBlock end, ScanFilter filter) {
  if (const auto next = replays_from(from); next != replays.end())
    end = std::min(end, next->block());
  return table.find(from, end, filter);
}

MemberOffset Member::source_of(MemberBlock block) const {
  const Replay* replay = replay_of(block);
  if (replay == nullptr || replay->journal_block() == Replay::kInPlace) return areas().data(block);
  return areas().journal(replay->journal_block());
}

Task<> Member::publish(const std::vector<u8>& state) {
  ++label_.serial;
  label_.applied = table.applied();
  label_.root = table.root();
  Label label = label_;
  label.state = state;
  co_await write_label(channel, label);
}

}  // namespace weft
