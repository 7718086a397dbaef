#include "lib/store/member.h"

#include <algorithm>

#include "lib/store/lost_places.h"

namespace weft {

Replay::Replay(MemberBlock block, BlockEntry entry)
    : block_low_(static_cast<u32>(block.value)), block_high_(block.value >> 32) {
  store_entry(entry_.data(), entry);
}

Member::Member(DiskPtr disk, Label label, PageCache& pages, std::function<void()> on_failure,
               PageSink on_page)
    : areas_(label.areas),
      channel(std::move(disk),
              [this, tell = std::move(on_failure)] {
                placement.note_failure();
                tell();
              }),
      table(channel, pages, areas_, label.root, label.applied, std::move(on_page)),
      placement(areas_, label.placement),
      label_(std::move(label)) {
  label_.state = {};
}

void Member::add_replay(const Replay& replay) {
  // Doubling would waste too much.
  if (replays.size() == replays.capacity())
    replays.reserve(replays.size() + replays.size() / 16 + 16);
  replays.push_back(replay);
}

void Member::drop_replays() {
  replays.clear();
  completed.clear();
  placement.reset(label_.placement);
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

std::optional<MemberOffset> Member::try_source_of(MemberBlock block) {
  const Replay* replay = replay_of(block);
  if (replay == nullptr || replay->journal_block() == Replay::kInPlace) return try_offset_of(block);
  return areas_.journal(replay->journal_block());
}

Task<MemberOffset> Member::source_of(MemberBlock block) {
  if (const std::optional<MemberOffset> known = try_source_of(block)) co_return *known;
  co_return co_await offset_of(block);
}

std::optional<MemberOffset> Member::try_offset_of(MemberBlock block) {
  if (!areas_.indexed) return areas_.data(block);
  std::optional<SegmentPlace> place = placement.place_of(block);
  if (!place) place = table.try_place(areas_.segment_of(block));
  if (!place) return std::nullopt;
  return *place == kUnknownPlace ? areas_.data(block) : areas_.data(block, *place);
}

Task<MemberOffset> Member::offset_of(MemberBlock block) {
  if (const std::optional<MemberOffset> known = try_offset_of(block)) co_return *known;
  co_await table.place(areas_.segment_of(block));
  co_return try_offset_of(block).value_or(areas_.data(block));
}

Task<SegmentPlace> Member::place_for_writing(SegmentNumber segment) {
  SegmentPlace place = co_await table.place(segment);
  if (place != kUnknownPlace) co_return place;
  const Permit turn = co_await reassigning_.acquire();
  place = co_await table.place(segment);
  if (place != kUnknownPlace || failed()) co_return place;
  unsaved_places_ = true;
  co_await reassign_lost_places(channel, table, placement, areas_);
  place = co_await table.place(segment);
  if (place == kUnknownPlace)
    channel.fail(fail(Errc::kIo, "{} does not keep its index", channel.disk()->path()));
  co_return place;
}

Task<std::optional<MemberOffset>> Member::target_of(MemberBlock block) {
  if (!areas_.indexed) co_return areas_.data(block);
  const SegmentPlace listed = co_await place_for_writing(areas_.segment_of(block));
  if (listed == kUnknownPlace) co_return std::nullopt;
  co_return areas_.data(block, placement.place_of(block).value_or(listed));
}

void Member::change_areas(const Areas& areas) {
  const size_t regions = std::exchange(areas_, areas).regions.size();
  for (const MemberRegion& region : std::span(areas_.regions).subspan(regions))
    placement.add_free(region.first_place, region.spare_places);
  table.grow();
}

void Member::seal(Sequence applied) {
  table.seal(applied);
  unsaved_places_ = false;
  label_.areas = areas_;
  label_.placement = placement.seal();
}

Task<> Member::publish(const std::vector<u8>& state, u32 version) {
  ++label_.serial;
  label_.version = std::max(label_.version, version);
  label_.applied = table.applied();
  label_.root = table.root();
  Label label = label_;
  label.state = state;
  co_await write_label(channel, label);
}

}  // namespace weft
