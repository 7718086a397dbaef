// Copies the blocks of a segment from one part of its member to another, without their stripes'
// locks. The caller watches the segment (Placement::watch), and believes a copy only if nothing
// was written to it meanwhile.
#pragma once

#include "lib/store/member.h"

namespace weft {

// A segment's blocks lie in `place` of `areas`.
struct SegmentSite {
  const Areas& areas;
  SegmentPlace place;
};

struct SegmentCopy {
  u64 blocks = 0;        // That had contents to copy.
  SegmentBits bad{};     // Those of them that did not verify, and were copied as they are.
  SegmentBits unread{};  // Those that could not be read.
};

// Copies those of `wanted` whose entries are not zeros, and the leaf if `to` has a place for it.
// `buffer` has room for a segment.
Task<SegmentCopy> copy_segment(Member& member, SegmentNumber segment, SegmentBits wanted,
                               SegmentSite from, SegmentSite to, IoClass io_class,
                               const Buffer& buffer);

// For a checkpoint, with no batch under way: finishes the moves that nobody is writing to, so that
// their old places come free. The member must be flushed before it is sealed.
Task<> finish_moves(Member& member, PageCache& pages, std::function<void(SegmentNumber)> on_damage);

}  // namespace weft
