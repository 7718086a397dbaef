#include "lib/jobs/free_runs.h"

#include <algorithm>
#include <limits>

namespace weft {
namespace {

// A RangeSet that is full joins ranges across the data between them.
constexpr size_t kNeverFull = std::numeric_limits<size_t>::max();

}  // namespace

bool FreeRuns::has_room_for(Stripe stripe, size_t most_runs) const {
  return locks_.empty() ||
         (most_runs_ < most_runs && !volume_.stripe_locks().is_wanted(shape_, stripe));
}

Task<FreeRuns::Leftover> FreeRuns::add(Stripe stripe) {
  StripeLocks::Guard lock = co_await volume_.stripe_locks().lock(shape_, stripe, true);
  const Shape& shape = volume_.state().shapes[shape_];
  const StripeMap map = map_stripe(volume_.members(), shape, stripe);
  WEFT_CHECK(!first_ || stripe == end_);
  first_ = first_.value_or(stripe);
  end_ = stripe + 1;
  Leftover leftover;
  bool needed = false;
  for (const StripLocations& strip : map) {
    RangeSet& cells = cells_.try_emplace(strip[kCurrent].id, kNeverFull).first->second;
    cells.add({strip[kCurrent].depth, shape.geometry.strip_blocks()});
    if (!strip[kCurrent].live() || !strip[kCurrent].in_sync()) leftover.away = true;
    for (const StripLocation& location : strip) {
      if (!location.live() || !location.member->channel.disk()->can_discard()) continue;
      if (is_unwell(*location.member)) {
        leftover.away = true;
        continue;
      }
      const bool found = co_await add_strip(location, leftover);
      needed = needed || found;
    }
  }
  if (needed) locks_.push_back(std::move(lock));
  co_return leftover;
}

Task<bool> FreeRuns::add_strip(const StripLocation& location, Leftover& leftover) {
  const Shape& shape = volume_.state().shapes[shape_];
  Member& member = *location.member;
  bool found = false;
  Range run;
  bool trimmed = false;
  const auto end_run = [&] {
    if (std::exchange(trimmed, false)) {
      RangeSet& runs = runs_.try_emplace(location.id, kNeverFull).first->second;
      runs.add(run);
      most_runs_ = std::max(most_runs_, runs.ranges().size());
      found = true;
    }
    run = {};
  };
  for (u64 i = 0; i < shape.geometry.strip_blocks(); ++i) {
    const MemberBlock block = shape.at_depth(location.depth + i);
    std::optional<BlockEntry> entry = member.try_entry(block);
    if (!entry) entry = co_await member.entry(block);
    const bool zeros =
        entry->checksum == Checksum::zero() && entry->sequence >= location.trusted_from;
    const bool saved = entry->sequence < saved_;
    if (zeros && !saved) leftover.unsaved = true;
    if (!zeros || !saved) continue;
    if (block.value != run.offset + run.length) {
      end_run();
      run.offset = block.value;
    }
    ++run.length;
    trimmed = trimmed || entry->sequence > after_;
  }
  end_run();
  co_return found;
}

// At depths that no other stripe reaches, a cell that none of these has is a spare one.
Task<bool> FreeRuns::is_empty_spare_space(MemberId id, Range gap) {
  const State& state = volume_.state();
  const Shape& shape = state.shapes[shape_];
  Member* member = volume_.members().live(id);
  if (member == nullptr || !first_ || state.migrating() || shape.moving() ||
      !state.members.at(id).whole()) {
    co_return false;
  }
  const MemberBlock first(gap.offset);
  const Range depths{(first.value + shape.ring - shape.base) % shape.ring, gap.length};
  if (depths.offset < shape.end_depth(*first_) ||
      depths.offset + depths.length > shape.first_depth(end_) || cells_.at(id).overlaps(depths)) {
    co_return false;
  }
  for (u64 i = 0; i < depths.length; ++i) {
    const BlockEntry entry = co_await member->entry(first + i);
    if (entry.checksum != Checksum::zero() || entry.sequence >= saved_) co_return false;
  }
  co_return true;
}

// The copy of a leaf goes with the blocks on either side of it, since nothing depends on it.
Task<RangeSet> FreeRuns::bytes_of(Member& member, RangeSet runs) {
  const Areas& areas = member.areas();
  RangeSet bytes(kNeverFull);
  for (const Range& run : runs.ranges()) {
    const MemberBlock end(run.offset + run.length);
    for (MemberBlock block(run.offset), next; block < end; block = next) {
      const SegmentNumber segment = areas.segment_of(block);
      SegmentPlace place;
      next = end;
      if (areas.segmented()) {
        pins_.emplace_back(member.placement, segment);
        const SegmentPlace listed = co_await member.table.place(segment);
        const std::optional<SegmentPlace> moved = member.placement.place_of(block);
        place = moved.value_or(listed);
        const MemberBlock limit = std::min(end, areas.end_of(segment));
        next = block + 1;
        while (next < limit && member.placement.place_of(next) == moved) ++next;
      }
      if (place == kUnknownPlace) continue;
      const MemberOffset first = areas.data(block, place);
      bytes.add({first.value, areas.data(next - 1, place) + kBlockSize - first});
    }
  }
  co_return bytes;
}

Task<std::map<MemberId, RangeSet>> FreeRuns::take() {
  for (auto& [id, runs] : runs_) {
    const std::vector<Range> apart = runs.ranges();
    for (size_t i = 1; i < apart.size(); ++i) {
      const u64 from = apart[i - 1].offset + apart[i - 1].length;
      const Range gap{from, apart[i].offset - from};
      const bool empty = co_await is_empty_spare_space(id, gap);
      if (empty) runs.add(gap);
    }
    runs = co_await bytes_of(*volume_.members().member(id), runs);
  }
  if (!volume_.allows(Access::kWrite)) runs_.clear();
  co_return std::exchange(runs_, {});
}

}  // namespace weft
