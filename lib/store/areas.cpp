#include "lib/store/areas.h"

#include <algorithm>
#include <utility>

#include "lib/base/check.h"

namespace weft {
namespace {

constexpr u64 kMaxMemberBlocks = kMaxMemberSize / kBlockSize;
constexpr u64 kMaxRegions = 255;

// How many of a region's own pages come before those of `level`, counting from level `from`.
u64 pages_before(const MemberRegion& region, u32 from, u32 level) {
  u64 pages = 0;
  for (u32 i = from; i < level; ++i) pages += region.end_page.at(i) - region.first_page.at(i);
  return pages;
}

MemberOffset start_of_place(const Areas& areas, const MemberRegion& region, SegmentPlace place) {
  return region.places + (place - region.first_place) * (areas.segment_blocks + 1) * kBlockSize;
}

const MemberRegion& region_of(const Areas& areas, SegmentPlace place) {
  WEFT_CHECK(place < areas.end_place());
  return *std::ranges::upper_bound(areas.regions, place, {}, &MemberRegion::end_place);
}

void add_region(Areas& areas, u64 entries, u64 data_blocks, u64 spare_places) {
  MemberRegion region{entries, data_blocks, spare_places};
  region.end_page = page_counts(entries, areas.segment_blocks);
  region.end_segment = SegmentNumber(divide_up(data_blocks, areas.segment_blocks));
  if (areas.regions.empty()) {
    region.table = Areas::table(0);
    region.index = areas.journal(areas.journal_blocks);
  } else {
    const MemberRegion& last = areas.regions.back();
    region.first_page = last.end_page;
    region.first_segment = last.end_segment;
    region.first_place = last.end_place;
    region.table = start_of_place(areas, last, last.end_place);
    region.index = region.table + 2 * pages_before(region, 0, kMaxLevels) * kBlockSize;
  }
  region.places = region.index + 4 * pages_before(region, 1, kMaxLevels) * kBlockSize;
  region.end_place = region.first_place +
                     static_cast<u32>(spare_places + (region.end_segment - region.first_segment));
  areas.regions.push_back(region);
  areas.data_blocks = data_blocks;
}

// The largest count in (least, most] for which `fits` holds, or `least`.
u64 most_that_fit(u64 least, u64 most, auto fits) {
  while (least < most) {
    const u64 middle = most - (most - least) / 2;
    if (fits(middle)) {
      least = middle;
    } else {
      most = middle - 1;
    }
  }
  return least;
}

// `with` makes areas of so many data blocks.
u64 most_data_blocks(u64 member_size, u64 least, u64 most, auto with) {
  const u64 size = round_down(std::min(member_size, kMaxMemberSize), kBlockSize);
  return most_that_fit(least, std::min(most, size / kBlockSize), [&](u64 blocks) {
    return with(blocks).data_end().value + kLabelZone <= size;
  });
}

}  // namespace

Segmenting Segmenting::usual(u64 member_size) {
  const u64 bytes = std::max(member_size / 800, std::min(member_size / 64, 128 * kMiB));
  const u64 places = std::min(bytes / (kLeafEntries * kBlockSize), kMaxSparePlaces);
  return {.spare_places = places < kLeastSparePlaces ? 0 : places};
}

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

Areas Areas::within(u64 member_size, u64 journal_blocks, Segmenting segmenting) {
  const auto with = [&](u64 blocks) {
    Areas areas{.table_blocks = table_blocks_for(blocks, segmenting.segment_blocks),
                .journal_blocks = journal_blocks,
                .segment_blocks = segmenting.segment_blocks,
                .indexed = true};
    add_region(areas, blocks, blocks, segmenting.spare_places);
    return areas;
  };
  return with(most_data_blocks(member_size, 0, kMaxMemberBlocks, with));
}

Areas Areas::for_ring(u64 member_size, u64 journal_blocks, Segmenting segmenting, u64 ring) {
  for (;; segmenting.spare_places = segmenting.spare_places * 7 / 8) {
    Areas areas = within(member_size, journal_blocks, segmenting);
    if (areas.data_blocks >= ring) return areas;
    if (segmenting.spare_places == 0) return within(member_size, journal_blocks);
  }
}

Areas Areas::converted(u64 member_size, u64 spare_places) const {
  WEFT_CHECK(!segmented() && spare_places > 0);
  const auto with = [&](u64 blocks) {
    Areas areas = *this;
    add_region(areas, data_blocks, blocks, spare_places);
    return areas;
  };
  Areas areas = with(most_data_blocks(member_size, 0, data_blocks, with));
  areas.packed_end = areas.regions[0].end_segment;
  return areas;
}

Areas Areas::grown(u64 member_size) const {
  if (!indexed || regions.size() == kMaxRegions) return *this;
  const u64 wanted = Segmenting::usual(member_size).spare_places;
  const auto with = [&](u64 blocks) {
    Areas areas = *this;
    add_region(areas, std::max(entries(), blocks), blocks,
               wanted - std::min(wanted, spare_places()));
    return areas;
  };
  const u64 least = start_of(regions.back().end_segment).value;
  const u64 blocks = most_data_blocks(member_size, least, kMaxMemberBlocks, with);
  return blocks > least ? with(blocks) : *this;
}

u64 Areas::spare_places() const {
  return segmented() ? end_place().value - regions.back().end_segment.value : 0;
}

SegmentPlace Areas::end_place() const {
  return segmented() ? regions.back().end_place : SegmentPlace();
}

SegmentPlace Areas::home(SegmentNumber segment) const {
  const auto region = std::ranges::upper_bound(regions, segment, {}, &MemberRegion::end_segment);
  if (region == regions.end()) return kUnknownPlace;
  return region->end_place - static_cast<u32>(region->end_segment - segment);
}

u32 Areas::code_of(SegmentNumber segment, SegmentPlace place) const {
  return place == home(segment) ? 0 : place.value + 1;
}

SegmentPlace Areas::place_of(SegmentNumber segment, u32 code) const {
  if (code == 0) return home(segment);
  return code <= end_place().value ? SegmentPlace(code - 1) : kUnknownPlace;
}

// All first places come before all second ones, so that neighbours are written in one command.
Areas::PageCopies Areas::page(u32 level, u64 number, bool second) const {
  MemberRegion whole{.table = table(0)};
  if (!segmented()) whole.end_page = page_counts(data_blocks);
  const auto end_page = [level](const MemberRegion& region) { return region.end_page.at(level); };
  WEFT_CHECK(number < end_page(segmented() ? regions.back() : whole));
  const MemberRegion& region =
      segmented() ? *std::ranges::upper_bound(regions, number, {}, end_page) : whole;
  const auto rank_from = [&](u32 from) {
    return (second ? pages_before(region, from, kMaxLevels) : 0) +
           pages_before(region, from, level) + number - region.first_page.at(level);
  };
  PageCopies copies;
  if (level == 0 || !indexed) copies.push_back(region.table + rank_from(0) * kBlockSize);
  if (level == 0 || !(indexed || filling_index)) return copies;
  copies.push_back(region.index + 2 * rank_from(1) * kBlockSize);
  copies.push_back(copies.back() + kBlockSize);
  return copies;
}

MemberOffset Areas::data(MemberBlock block) const {
  return data(block, segmented() ? home(segment_of(block)) : SegmentPlace());
}

MemberOffset Areas::data(MemberBlock block, SegmentPlace place) const {
  if (!segmented() || block < start_of(packed_end)) return journal(journal_blocks + block.value);
  const u64 rank = block - start_of(segment_of(block));
  return start_of_place(*this, region_of(*this, place), place) +
         (rank < segment_blocks / 2 ? rank : rank + 1) * kBlockSize;
}

std::optional<MemberOffset> Areas::leaf_copy(SegmentNumber segment, SegmentPlace place,
                                             u64 member_size) const {
  const MemberBlock next = start_of(segment) + segment_blocks / 2;
  if (!segmented() || segment < packed_end || place == kUnknownPlace || next.value >= data_blocks)
    return std::nullopt;
  const MemberOffset end = data(next, place);
  if (end.value + kLabelZone > member_size) return std::nullopt;
  return end - kBlockSize;
}

MemberOffset Areas::data_start() const {
  return indexed ? regions[0].places : journal(journal_blocks);
}

MemberOffset Areas::data_end() const {
  if (data_blocks == 0) return data_start();
  if (packed_end == SegmentNumber()) return data(MemberBlock(data_blocks - 1)) + kBlockSize;
  Areas done = *this;
  done.packed_end = {};
  return done.data_end();
}

u64 Areas::usable_blocks(u64 member_size) const {
  // Any segment may lie in the last region's spare places, and the root in its index.
  if (segmented()) {
    const MemberRegion& last = regions.back();
    const SegmentPlace homes = last.first_place + static_cast<u32>(last.spare_places);
    if (start_of_place(*this, last, homes).value + kLabelZone > member_size) return 0;
  }
  Areas done = *this;
  done.packed_end = {};
  return most_that_fit(0, data_blocks, [&](u64 blocks) {
    return done.data(MemberBlock(blocks - 1)).value + kBlockSize + kLabelZone <= member_size;
  });
}

void Areas::encode_segments(Encoder& out) const {
  out.number(regions.size());
  if (!segmented()) return;
  out.number(segment_blocks);
  for (const MemberRegion& region : regions) {
    for (const u64 number : {region.entries, region.data_blocks, region.spare_places})
      out.number(number);
  }
  out.number(packed_end.value);
  out.number(indexed ? 1 : 0);
}

void Areas::decode_segments(Decoder& in) {
  const u64 count = in.number(kMaxRegions);
  if (count == 0) return;
  const u64 stated = std::exchange(data_blocks, 0);
  segment_blocks = in.number(kLeafEntries);
  if (!in.require(segment_blocks >= 2)) return;
  const u64 most =
      std::min(kMaxMemberBlocks, (kUnknownPlace.value - kMaxSparePlaces) * segment_blocks);
  for (u64 i = 0; i < count; ++i) {
    const u64 all_entries = in.number(most);
    const u64 blocks = in.number(all_entries);
    const u64 spares = in.number(kMaxSparePlaces - spare_places());
    if (!in.require(all_entries >= entries() && blocks > round_up(data_blocks, segment_blocks)))
      return;
    add_region(*this, all_entries, blocks, spares);
  }
  packed_end = SegmentNumber(in.number(regions[0].end_segment.value));
  indexed = in.number(1) == 1;
  in.require(data_blocks == stated &&
             table_blocks >= table_blocks_for(regions[0].entries, segment_blocks));
  in.require(indexed ? packed_end == SegmentNumber() : count == 1 && spare_places() > 0);
}

}  // namespace weft
