#include "lib/array/recovery/last_batch.h"

#include <algorithm>

#include "lib/array/recovery/replays.h"
#include "lib/array/stripe/inspect_stripe.h"

namespace weft {
namespace {

constexpr size_t kSoughtAtOnce = 8 * kReplayedAtOnce;

struct Evidence : LocatedChange {
  bool found = false;         // Its contents are in the journal, or in place.
  bool computable = false;    // All the data of its lane could be computed after going forward.
  bool may_be_saved = false;  // A page that gives no entries now may have this one.
};

// Nothing else runs, so nothing needs locking.
StripeLock stripe_of(const Volume& volume, const Update& update) {
  const Shape& shape = volume.state().shapes[update.shape];
  return {.shape_index = update.shape, .shape = &shape, .stripe = update.stripe};
}

// The members show the array as it was before the batch, which is what going back would leave.
void check_earlier_replays(const Membership& members, Sequence batch) {
  WEFT_CHECK(batch > members.state().tail);
  for (const Member* member : members.live_members()) {
    const std::vector<Replay>& replays = member->replays;
    for (size_t i = 0; i < replays.size(); ++i) {
      WEFT_CHECK(replays[i].entry().sequence < batch);
      WEFT_CHECK(i == 0 || replays[i - 1].block() < replays[i].block());
    }
  }
}

Task<> find_contents(Evidence& item) {
  const Replay& replay = item.replay;
  if (!replay.entry().checksum.stored()) {
    item.found = true;
    co_return;
  }
  Member& member = *item.member;
  const Buffer buffer(kBlockSize);
  Transfers read;  // Neighbours merge into one command.
  const MemberOffset offset = co_await member.offset_of(replay.block());
  read.read(member.channel, offset, buffer.data(), replay.entry().checksum);
  co_await read.run();
  item.found = read.verified(0);
  if (item.found || replay.journal_block() == Replay::kInPlace) co_return;
  const std::vector<bool> good =
      co_await verify_replays(member, std::span(&replay, 1), buffer, ReplaySource::kJournal);
  item.found = good[0];
}

// Rule 2.
Task<Bits> committed_lanes(std::vector<Evidence>& evidence) {
  Bits committed;
  for (Evidence& item : evidence) {
    const BlockEntry entry = item.replay.entry();
    const Replay* earlier = item.member->replay_of(item.replay.block());
    const bool repeats = earlier != nullptr && earlier->entry().checksum == entry.checksum;
    const BlockEntry saved = co_await item.member->table.get(item.replay.block());
    const bool is_lost = saved.checksum == Checksum::lost();
    item.may_be_saved = is_lost && saved.sequence >= entry.sequence;
    const bool is_new = saved.checksum == entry.checksum && !repeats && !is_lost;
    if (is_new && saved.sequence >= entry.sequence) committed.set(item.change.lane);
  }
  co_return committed;
}

Task<Result<Bits>> lanes_going_back(Volume& volume, const Update& update,
                                    std::vector<Evidence>& evidence) {
  if (update.direct || std::ranges::all_of(evidence, &Evidence::found)) co_return Bits();
  const StripeLock stripe = stripe_of(volume, update);
  const std::vector<LaneLosses> before = co_await find_losses(volume, stripe);
  WEFT_CO_TRY(co_await volume.members().record_failures());
  const Bits committed = co_await committed_lanes(evidence);

  // After going forward, a changed position is there only if its new contents are.
  std::vector<Bits> lost_after;
  lost_after.reserve(before.size());
  for (const LaneLosses& lane : before) lost_after.push_back(lane.lost);
  for (const Change& change : update.changes) lost_after[change.lane].set(change.position);
  for (const Evidence& item : evidence) {
    if (item.found && item.change.checksum != Checksum::lost())
      lost_after[item.change.lane].reset(item.change.position);
  }

  Bits back;
  Bits computable;
  Request everything;
  for (u32 data = 0; data < stripe.shape->code().data_elements(); ++data) everything.read.set(data);
  for (u32 lane = 0; lane < before.size(); ++lane) {
    everything.lost = lost_after[lane];
    const Bits unreadable_after = volume.plans(*stripe.shape).plan(everything)->unreadable;
    const bool costs_data = (unreadable_after - before[lane].unreadable).any();
    if (costs_data && !committed.test(lane)) back.set(lane);
    if (!unreadable_after.any()) computable.set(lane);
  }
  for (Evidence& item : evidence) item.computable = computable.test(item.change.lane);
  co_return back;
}

// Rule 4.
Task<Result<Bits>> decide_lanes(Volume& volume, const Update& update,
                                std::vector<Evidence>& evidence) {
  Result<Bits> back = co_await lanes_going_back(volume, update, evidence);
  if (!back || volume.members().mode() != Mode::kWritable) co_return back;
  bool waited = false;
  for (const Evidence& item : evidence) {
    if (!item.may_be_saved || !back->test(item.change.lane)) continue;
    co_await item.member->table.await_settable(item.replay.block());
    waited = true;
  }
  if (waited) back = co_await lanes_going_back(volume, update, evidence);
  co_return back;
}

// Whether the update leaves a block's new contents readable.
bool is_stored(const Shape& shape, ArrayBlock block, const Bits& back, bool direct,
               const std::vector<Evidence>& evidence) {
  const u64 rank = block - shape.start_of(shape.stripe_of(block));
  const auto lane = static_cast<u32>(rank % shape.geometry.lanes());
  if (back.test(lane)) return false;
  const auto home = shape.code().home(static_cast<u32>(rank / shape.geometry.lanes()));
  const auto holds_it = [&](const Evidence& item) {
    return item.change.lane == lane && item.change.position == home && item.found;
  };
  const auto is_lacking = [&](const Evidence& item) {
    return item.change.lane == lane && !item.found && !item.computable;
  };
  return direct || std::ranges::any_of(evidence, holds_it) ||
         std::ranges::none_of(evidence, is_lacking);
}

// Computes the blocks that the journal lacks, and writes them where they belong in it. A read-only
// volume keeps them in memory. False if one that should have been computable was not.
Task<Result<bool>> complete_records(Volume& volume, const Update& update,
                                    const std::vector<Evidence>& evidence) {
  std::vector<const Evidence*> lacking;
  std::vector<MissingBlock> missing;
  for (const Evidence& item : evidence) {
    if (item.found) continue;
    WEFT_CHECK(item.change.checksum.stored());
    lacking.push_back(&item);
    missing.push_back({item.change.position, item.change.lane, item.side});
  }
  if (missing.empty()) co_return true;
  const StripeLock stripe = stripe_of(volume, update);
  Result<std::vector<Buffer>> computed = co_await recompute(volume, stripe, missing);
  if (!computed) {
    WEFT_CO_TRY(co_await volume.members().record_failures());
    co_return true;
  }

  bool as_expected = true;
  Transfers writes;
  std::vector<Placement::SegmentPin> pins;
  for (size_t i = 0; i < lacking.size(); ++i) {
    const Evidence& item = *lacking[i];
    Member& member = *item.member;
    Buffer& contents = (*computed)[i];
    if (contents.size() == 0 || Checksum::of(contents.data()) != item.change.checksum) {
      if (item.computable) as_expected = false;
    } else if (volume.members().mode() == Mode::kWritable) {
      pins.emplace_back(member.placement, member.areas().segment_of(item.replay.block()));
      const u32 record = member.replay_of(item.replay.block())->journal_block();
      std::optional<MemberOffset> target = member.areas().journal(record);
      if (record == Replay::kInPlace) target = co_await member.target_of(item.replay.block());
      if (target) writes.write(member.channel, *target, contents.data());
    } else {
      member.completed[item.replay.block()] = std::move(contents);
    }
  }
  co_await writes.run();
  co_return as_expected;
}

// Gives the manifest to the holders that lack it, so that losing a member cannot undo the decision.
Task<> copy_manifest(const Membership& members, const LastBatch& batch) {
  const Buffer padded = Buffer::zeroed(round_up(batch.encoded.size(), kBlockSize));
  std::ranges::copy(batch.encoded, padded.data());
  Group writes;
  for (const JournalRecord& record : batch.manifest.records) {
    Member* member = members.live(record.id);
    if (!record.holds_manifest || member == nullptr) continue;
    const auto newest = batch.newest_held.find(member);
    if (newest != batch.newest_held.end() && newest->second == batch.manifest.sequence) continue;
    writes.spawn(member->channel.write(member->areas().journal(record.start), padded.bytes()));
  }
  co_await writes.join();
}

// For each update.
Task<Result<std::vector<std::vector<Evidence>>>> gather_evidence(const Membership& members,
                                                                 const LastBatch& batch) {
  Result<std::vector<std::vector<LocatedChange>>> located =
      locate_changes(members, batch.manifest, batch.encoded.size());
  if (!located) co_return located.error();
  co_await replay_moves(members, batch.manifest, *located);
  std::vector<std::vector<Evidence>> all;
  for (std::vector<LocatedChange>& changes : *located) {
    all.emplace_back().reserve(changes.size());
    for (const LocatedChange& change : std::exchange(changes, {})) all.back().push_back({change});
  }
  Group reads;
  for (std::vector<Evidence>& evidence : all) {
    for (Evidence& item : evidence) {
      if (reads.running() == kSoughtAtOnce) co_await reads.join(kSoughtAtOnce / 2);
      reads.spawn(find_contents(item));
    }
  }
  co_await reads.join();
  co_return all;
}

}  // namespace

Task<Result<BatchDecision>> decide_last_batch(Volume& volume, const LastBatch& batch) {
  Membership& members = volume.members();
  const std::vector<Update>& updates = batch.manifest.updates;
  check_earlier_replays(members, batch.manifest.sequence);
  Result<std::vector<std::vector<Evidence>>> all = co_await gather_evidence(members, batch);
  if (!all) co_return all.error();

  BatchDecision decision;
  std::vector<Evidence> erased;  // Rule 4.
  for (size_t i = 0; i < updates.size(); ++i) {
    std::vector<Evidence>& evidence = (*all)[i];
    const Result<Bits> back = co_await decide_lanes(volume, updates[i], evidence);
    if (!back) co_return back.error();
    const Shape& shape = volume.state().shapes[updates[i].shape];
    for (const ArrayBlock block : updates[i].settled) {
      if (!is_stored(shape, block, *back, updates[i].direct, evidence))
        decision.unstored.insert(block);
    }
    const auto goes_back = [&](const Evidence& item) { return back->test(item.change.lane); };
    for (const Evidence& item : evidence) {
      const bool is_replayed = item.member->replay_of(item.replay.block()) != nullptr;
      if (goes_back(item) && item.may_be_saved && !is_replayed) erased.push_back(item);
    }
    decision.dropped_blocks += std::erase_if(evidence, goes_back);
  }

  for (const std::vector<Evidence>& evidence : *all) {
    for (const Evidence& item : evidence) item.member->add_replay(item.replay);
  }
  for (const Evidence& item : erased)
    item.member->add_replay({item.replay.block(), {Checksum::lost(), batch.manifest.sequence}});
  co_await for_each_live_member(members, keep_newest_replays);
  for (size_t i = 0; i < updates.size(); ++i) {
    const Result<bool> as_expected = co_await complete_records(volume, updates[i], (*all)[i]);
    if (!as_expected) co_return as_expected.error();
    if (!*as_expected) decision.stable = false;
  }
  if (members.mode() == Mode::kWritable) {
    co_await copy_manifest(members, batch);
    co_await flush_members(members);
  }
  WEFT_CO_TRY(co_await members.record_failures());
  co_return decision;
}

}  // namespace weft
