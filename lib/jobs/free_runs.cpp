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
  const StripeMap map = map_stripe(volume_.members(), volume_.state().shapes[shape_], stripe);
  Leftover leftover;
  bool needed = false;
  for (const StripLocations& strip : map) {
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
    const u64 offset = member.areas().data(block).value;
    if (offset != run.offset + run.length) {
      end_run();
      run.offset = offset;
    }
    run.length += kBlockSize;
    trimmed = trimmed || entry->sequence > after_;
  }
  end_run();
  co_return found;
}

std::map<MemberId, RangeSet> FreeRuns::take() {
  if (!volume_.allows(Access::kWrite)) runs_.clear();
  return std::exchange(runs_, {});
}

}  // namespace weft
