#include "lib/array/stripe/repair_stripe.h"

#include <algorithm>

#include "lib/array/stripe/internal/losses.h"
#include "lib/array/stripe/internal/read_back.h"
#include "lib/array/stripe/internal/solve.h"
#include "lib/array/stripe/internal/store.h"

namespace weft {
namespace {

// Giving entries to a lane that has none would make the next look like work too, and so on.
bool was_ever_set(const StripeBlocks& blocks, u32 lane) {
  for (u32 position = 0; position < blocks.code().positions(); ++position) {
    for (const Side side : kSides) {
      if (blocks.entry({position, lane, side}).sequence != Sequence()) return true;
    }
  }
  return false;
}

// Whether a strip's current location still works, and is let go when the restore ends.
bool is_let_go(const RestoreScope& scope, const StripLocations& strip) {
  return !scope.catching_up && strip[kCurrent].live() && strip[kTarget].live();
}

// Whether a location may lack something here: the lane has changed since it was complete.
bool needs_restoring(const StripeWork& work, const RestoreScope& scope, u32 lane) {
  const StripeBlocks& blocks = work.blocks;
  Sequence newest;
  Sequence complete_to(kMaxSequence);
  for (u32 position = 0; position < blocks.code().positions(); ++position) {
    for (const Side side : kSides) {
      const BlockRef block{position, lane, side};
      const StripLocation& location = blocks.location(block);
      if (!location.live()) continue;
      const BlockEntry& entry = blocks.entry(block);
      newest = std::max(newest, entry.sequence);
      if (!scope.fills(location) || !blocks.lacks(block)) continue;
      // A target that was never filled is the rebuild's work, unless a write has passed it by.
      if (scope.catching_up && side == kTarget && entry.sequence < blocks.shape().since) {
        complete_to = std::min(complete_to, scope.missed_from);
        continue;
      }
      if (entry.checksum == Checksum::lost() || !work.volume.members().whole()) return true;
      complete_to = std::min(complete_to, location.complete_to);
    }
  }
  return newest > complete_to;
}

// The end of a restore ends the use of the locations that are let go, and of old entries that the
// other locations may yet show to be current. So read errors on these get time to pass.
bool is_at_stake(const RestoreScope& scope, const StripeMap& map, const StripLocation& location) {
  const auto has_old_entries = [&](const StripLocation& each) {
    return scope.fills(each) && each.intact != Sequence();
  };
  return std::ranges::any_of(map, [&](const StripLocations& strip) {
    return (&location == &strip[kCurrent] && is_let_go(scope, strip)) ||
           std::ranges::any_of(strip, has_old_entries);
  });
}

RepairOutcome outcome_of(const StripeWork& work, const PutOutcome& stored) {
  return {.stored_blocks = stored.stored_blocks,
          .damaged_blocks = work.fetcher.damaged_blocks(),
          .repaired_blocks = stored.repaired_blocks,
          .complete = work.requests.complete(),
          .postponed = stored.postponed,
          .blocked = stored.blocked};
}

}  // namespace

Task<Result<RepairOutcome>> repair_stripe(Volume& volume, const StripeLock& lock,
                                          StripeRepair repair) {
  StripeWork work(volume, lock, every_lane(lock));
  if (repair.verify) work.fetcher.stop_counting();
  const u64 wanted = repair.verify ? lock.blocks.count() : 0;
  if (repair.verify) co_await lock.memory.grow(wanted * kBlockSize);
  const Buffer data(wanted * kBlockSize);
  co_await work.fetcher.load_entries();
  if (repair.verify) co_await work.fetcher.verify_all();
  for (const u32 lane : work.blocks.lanes()) {
    if (!volume.members().whole() || was_ever_set(work.blocks, lane)) work.requests.restore(lane);
  }
  for (u64 i = 0; i < wanted; ++i) work.requests.want(lock.blocks.first + i, data.block(i));
  const Result<Solution> solution = co_await solve(work);
  if (!solution) co_return solution.error();
  if (!repair.store) {
    list_bad_blocks(work);
    co_return outcome_of(work, {});
  }
  if (repair.pages_unneeded_since)
    co_await give_up_pages(work, *solution, *repair.pages_unneeded_since);
  const Result<PutOutcome> stored = co_await put(work, *solution);
  if (!stored) co_return stored.error();
  volume.damage().note_contents(offset_of(lock.blocks.first), data.bytes());
  RepairOutcome outcome = outcome_of(work, *stored);
  if (!repair.verify) outcome.lost_blocks = list_losses(work);
  co_return outcome;
}

Task<Result<RepairOutcome>> restore_stripe(Volume& volume, const StripeLock& lock,
                                           const StripeRestore& restore) {
  const RestoreScope& scope = restore.scope;
  StripeWork work(volume, lock, every_lane(lock));
  const StripeMap& map = work.blocks.map();
  const auto let_go = [&](const StripLocations& strip) { return is_let_go(scope, strip); };
  const bool verify = restore.last_look != nullptr && std::ranges::any_of(map, let_go);
  if (verify) work.fetcher.stop_counting();
  co_await work.fetcher.load_entries();
  if (verify) co_await work.fetcher.verify_all();
  bool any = false;
  for (const u32 lane : work.blocks.lanes()) {
    if (!needs_restoring(work, scope, lane) && work.fetcher.damaged_blocks() == 0) continue;
    work.requests.restore(lane);
    any = true;
  }
  if (!any) co_return RepairOutcome();
  if (restore.choose_avoided) {
    for (const u32 strip : restore.choose_avoided(map)) work.requests.avoid(strip);
  }
  const Result<Solution> solution = co_await solve(work);
  if (!solution) co_return solution.error();

  const LocationFilter at_stake = [&](const StripLocation& location) {
    return is_at_stake(scope, map, location);
  };
  Failures failures = work.blocks.failures(work.requests.incomplete_lanes(), at_stake);
  bool waited = failures.empty();
  if (restore.last_look != nullptr)
    waited =
        co_await restore.last_look->has_expired(volume, lock.blocks.first, std::move(failures));
  const LocationFilter required = [&](const StripLocation& location) {
    return waited && scope.fills(location);
  };
  const Result<PutOutcome> stored = co_await put(work, *solution, required);
  if (!stored) co_return stored.error();
  RepairOutcome outcome = outcome_of(work, *stored);
  outcome.lost_blocks = list_losses(work);
  if (!waited) outcome.postponed = true;
  co_return outcome;
}

}  // namespace weft
