// A geometry laid on real members.
//
// Rows lie in a ring: the first `ring` blocks of each member's data area, starting at `base` and
// wrapping round. The part of the ring that they leave empty is the gap that a migration needs.
#pragma once

#include <vector>

#include "lib/array/report.h"
#include "lib/model/geometry.h"
#include "lib/store/entry.h"

namespace weft {

struct Assignment {
  std::vector<MemberId> members;  // For each slot.
  Sparing sparing;                // One entry for each spare.
  bool operator==(const Assignment&) const = default;

  [[nodiscard]] bool spares(Slot slot) const;
  [[nodiscard]] std::optional<Slot> slot_of(MemberId id) const;
};

inline ArrayBlock block_of(ArrayOffset offset) { return ArrayBlock(offset.value / kBlockSize); }
inline ArrayOffset offset_of(ArrayBlock block) { return ArrayOffset(block.value * kBlockSize); }

// [first, end)
struct Blocks {
  ArrayBlock first;
  ArrayBlock end;

  [[nodiscard]] bool empty() const { return end <= first; }
  [[nodiscard]] u64 count() const { return empty() ? 0 : end - first; }
  [[nodiscard]] bool contains(ArrayBlock block) const { return block >= first && block < end; }
  [[nodiscard]] Blocks within(Blocks other) const {
    return {std::max(first, other.first), std::min(end, other.end)};
  }
};

inline Range range_of(Blocks blocks) {
  return {offset_of(blocks.first).value, blocks.count() * kBlockSize};
}
inline Blocks blocks_touching(Range range) {
  return {ArrayBlock(range.offset / kBlockSize),
          ArrayBlock(divide_up(range.offset + range.length, kBlockSize))};
}

inline Blocks blocks_touching(ArrayOffset offset, u64 length) {
  return blocks_touching(Range{offset.value, length});
}

struct Shape {
  Geometry geometry;
  u64 ring = 0;
  u64 base = 0;
  u64 blocks = 0;  // The size of the array.

  // While they differ, a strip whose cell differs is written to both. Its target cell is believed
  // only where the entry's sequence number is at least `since`: an older one describes what the
  // cell held before.
  Assignment current{};
  Assignment target{};
  Sequence since{};

  [[nodiscard]] const Code& code() const { return *geometry.code; }
  [[nodiscard]] const Layout& layout() const { return *geometry.layout; }
  [[nodiscard]] bool moving() const { return current != target; }
  [[nodiscard]] bool uses(MemberId id) const { return current.slot_of(id) || target.slot_of(id); }

  [[nodiscard]] Stripe stripe_of(ArrayBlock block) const {
    return Stripe(block.value / geometry.data_blocks());
  }
  // The first stripe that holds nothing before `block`.
  [[nodiscard]] Stripe stripe_from(ArrayBlock block) const {
    return Stripe(divide_up(block.value, geometry.data_blocks()));
  }
  [[nodiscard]] ArrayBlock start_of(Stripe stripe) const {
    return ArrayBlock(stripe.value * geometry.data_blocks());
  }
  [[nodiscard]] Blocks blocks_of(Stripe stripe) const {
    return {start_of(stripe), start_of(stripe + 1)};
  }
  [[nodiscard]] Stripe end_stripe() const { return stripe_from(ArrayBlock(blocks)); }

  // A depth counts a member's blocks from `base`. Stripes from `stripe` on lie at first_depth() or
  // deeper, and those before it lie above end_depth().
  [[nodiscard]] u64 depth_of(Row row) const { return row.value * geometry.strip_blocks(); }
  [[nodiscard]] u64 first_depth(Stripe stripe) const {
    return depth_of(layout().first_row(stripe));
  }
  [[nodiscard]] u64 end_depth(Stripe stripe) const { return depth_of(layout().end_row(stripe)); }
  [[nodiscard]] u64 depth() const { return end_depth(end_stripe()); }
  // The first stripe that may reach below `depth`.
  [[nodiscard]] Stripe stripe_reaching(u64 depth) const {
    return Stripe(layout().stripes_within(depth / geometry.strip_blocks()));
  }
  [[nodiscard]] MemberBlock at_depth(u64 depth) const {
    const u64 block = base + depth;
    return MemberBlock(block < ring ? block : block - ring);
  }

  // The blocks of every stripe that may lie in [first, end) of a member's data area.
  [[nodiscard]] std::vector<Blocks> blocks_at(MemberBlock first, MemberBlock end) const;

  void encode(Encoder& out) const;
  static Result<Shape> decode(Decoder& in);
};

// How a member's space is shared out. All are in blocks.
u64 journal_blocks_for(const Geometry& geometry, u64 member_size);
// The longest strip that a journal can take.
u64 longest_strip(u64 journal_blocks);
// How many blocks the intent log may hold. It takes twice as many from the end of the journal.
u64 log_capacity_for(const Geometry& geometry, u64 journal_blocks);
// Leaves slack, so that a replacement of the same nominal size fits.
u64 ring_within(u64 data_blocks);
u64 usual_gap(u64 ring);
inline constexpr u64 kLeastGapParts = 4;  // An upgrade leaves one part of it in so many.
// The size of an array that leaves the usual gap in its ring, or one part of it in `gap_parts`.
u64 capacity_of(const Geometry& geometry, u64 ring, u64 gap_parts = 1);

}  // namespace weft
