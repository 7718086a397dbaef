#include "lib/array/journal/journal.h"

#include <algorithm>
#include <numeric>

#include "lib/store/end_mark.h"
#include "lib/store/segment_copy.h"

namespace weft {
namespace {

constexpr u64 kMaxBatchBytes = kMiB;  // Of encoded updates.

constexpr u64 kMaxBatchChanges = kMaxManifestChanges / 2;

// Recovery holds every manifest since the checkpoint, and a Replay for each change. These bytes
// bound that, whatever the size of the cache.
constexpr u64 kMaxRecoveryBytes = 26 * kMiB;
constexpr u64 kRecoveryBytesPerBatch = 256;

constexpr Duration kLongestGrowth = std::chrono::seconds(1);
constexpr Duration kGrowthCheck = std::chrono::milliseconds(10);

Task<> save_member(Member& member) {
  co_await member.table.write_dirty();
  co_await member.channel.flush();
}

u64 recovery_bytes_for(u64 encoded_bytes, u64 locations) {
  return kRecoveryBytesPerBatch + encoded_bytes + locations * sizeof(Replay);
}

void add_once(std::vector<MemberId>& ids, MemberId id) {
  if (std::ranges::count(ids, id) == 0) ids.push_back(id);
}

}  // namespace

// A batch being put together.
struct Journal::Draft {
  std::vector<Pending*> updates{};
  std::vector<MemberId> holders;  // Of the manifest.
  std::vector<u32> blocks{};      // By member id: its share, without the manifest.
  Encoder encoded{};              // The updates, and then perhaps one that did not fit.
  u64 encoded_bytes = 0;
  u64 changes = 0;
  u64 locations = 0;
  u64 logged = 0;  // Blocks, which each holder gets.
};

Task<Status> Journal::commit(Update& update, const StripeMap& map,
                             std::span<const u8* const> contents, IoClass io_class, bool may_move,
                             std::function<void()> on_durable) {
  Pending pending{&update, &map};
  pending.placed.reserve(contents.size());
  const Shape& shape = members_.state().shapes[update.shape];
  for_each_location(shape, map, update, [&](size_t index, Side, const StripLocation& location) {
    const Change& change = update.changes[index];
    pending.placed.push_back({location.member, location.id,
                              block_at(shape, location, change.position, change.lane),
                              change.checksum, contents[index]});
  });
  InPlaceWrite in_place({pending.placed.data(), pending.placed.size()});
  co_await in_place.locate(gate_);
  if (in_place.needs_journal()) update.direct = false;
  if (may_move && !update.direct) WEFT_CO_TRY(co_await try_to_move(update, in_place));
  if (update.direct) co_await in_place.write(io_class, members_.state().tail + 1);

  const Result<std::shared_ptr<Batch>> batch = co_await await_batch(pending);
  if (!batch) co_return batch.error();
  const Sequence sequence = (*batch)->sequence;
  co_await in_place.set_entries(update.direct ? unjournalled_stamp(sequence) : sequence);
  on_durable();
  if (!update.direct) co_await in_place.write(io_class, sequence);
  co_return Status();
}

Task<Status> Journal::try_to_move(Update& update, InPlaceWrite& in_place) {
  const State& state = members_.state();
  const u64 ring = std::min(state.shapes.front().ring, state.shapes.back().ring);
  using enum InPlaceWrite::Movable;
  if (in_place.movable(ring) == kAfterNextCheckpoint) {
    const Permit turn = co_await freeing_places_.acquire();
    if (in_place.movable(ring) == kAfterNextCheckpoint) WEFT_CO_TRY(co_await checkpoint());
  }
  Permit no_checkpoint;
  if (in_place.movable(ring) == kAfterThisCheckpoint) no_checkpoint = co_await gate_.acquire();
  if (in_place.movable(ring) != kYes) co_return Status();
  update.moves = in_place.begin_moves();
  update.direct = true;
  ++moved_updates_;
  co_return Status();
}

// Only the journal's own contents need telling apart between two checkpoints. In format 2 all else
// takes one number, so that a leaf is known before its batch is, and can be written with its data.
Sequence Journal::unjournalled_stamp(Sequence exact) const {
  const State& state = members_.state();
  return state.format == 1 ? exact : std::min(exact, state.tail + 1);
}

Task<Status> Journal::log(std::vector<const IntentLog::Intent*> intents) {
  Pending pending{.intents = std::move(intents)};
  const Result<std::shared_ptr<Batch>> batch = co_await await_batch(pending);
  co_return batch ? Status() : batch.error();
}

Task<Result<std::shared_ptr<Journal::Batch>>> Journal::await_batch(Pending& pending) {
  queue_.push_back(&pending);
  if (pending.update != nullptr) queued_changes_ += pending.update->changes.size();
  if (queued_changes_ >= batch_goal_) batch_due_.notify_all();
  if (committer_.running() == 0) committer_.spawn(run_committer());
  while (!pending.outcome) co_await pending.decided.wait();
  co_return std::move(*pending.outcome);
}

Task<Status> Journal::put(std::span<const Placed> blocks, IoClass io_class) {
  InPlaceWrite in_place(blocks);
  co_await in_place.locate(gate_);
  co_await in_place.write(io_class, unjournalled_stamp(sequence_));
  const Permit permit = co_await gate_.acquire();
  co_await in_place.set_entries(unjournalled_stamp(sequence_));
  last_unsaved_ = now();
  co_return co_await members_.record_failures();
}

Task<> Journal::run_committer() {
  while (!queue_.empty()) {
    co_await yield();  // Whatever else is ready joins this batch.
    if (members_.rotating()) co_await let_batch_grow();
    auto batch = std::make_shared<Batch>();
    batch->permit = co_await gate_.acquire();
    Draft draft{.holders = choose_holders(*queue_.front())};
    if (!members_.open_ids().empty()) draft.blocks.resize(members_.open_ids().back().value + 1);
    while (!queue_.empty() && try_add(draft, *queue_.front())) queue_.pop_front();
    queued_changes_ -= draft.changes;

    Status status;
    if (draft.updates.empty()) {
      WEFT_CHECK(recovery_bytes_ > 0);  // Any one update fits an empty journal.
      batch.reset();
      ++times_full_;
      status = co_await checkpoint();
      if (status) continue;
      draft.updates.assign(queue_.begin(), queue_.end());
      queue_.clear();
      queued_changes_ = 0;
    } else {
      status = co_await commit_batch(draft, *batch);
    }
    for (Pending* pending : draft.updates) {
      if (status) note_in_log(*pending);
      pending->outcome = status ? Result(batch) : status.error();
      pending->decided.notify_all();
    }
  }
}

void Journal::note_in_log(const Pending& committed) {
  for (const IntentLog::Intent* intent : committed.intents)
    intent_log_.note_durable(intent->logged);
  logged_blocks_ += committed.intents.size();
  if (committed.update != nullptr) intent_log_.settle(*committed.update);
}

// Each batch sends the arms of some disks to the journal and back, so it waits while more updates
// are on their way.
Task<> Journal::let_batch_grow() {
  const Instant deadline = now() + kLongestGrowth;
  const Activity& clients = members_.time_share().clients();
  while (hurried_ == 0 && queued_changes_ < batch_goal_ && now() < deadline &&
         clients.idle_for() < kGrowthCheck) {
    co_await batch_due_.wait_for(kGrowthCheck);
  }
}

bool Journal::nearly_full() const {
  const auto is_filling = [this](const Member* member) {
    return member->journal_used > members_.journal_room() / 4 * 3;
  };
  return recovery_bytes_ > kMaxRecoveryBytes / 4 * 3 ||
         std::ranges::any_of(members_.live_members(), is_filling);
}

// A loss that the code survives spares one of the strips that depend on any one data element.
// One more holder lets a copy rot as well. Logged blocks always go to the same members, whose arms
// can then stay at their journals.
std::vector<MemberId> Journal::choose_holders(const Pending& first) const {
  const State& state = members_.state();
  const bool logs = first.update == nullptr;
  const Shape& shape = state.shapes[logs ? state.shape_of(ArrayBlock()) : first.update->shape];
  const StripeMap map = logs ? map_stripe(members_, shape, Stripe()) : *first.map;
  const Code& code = shape.code();
  const u32 changed = logs || first.update->changes.empty() ? 0 : first.update->changes[0].position;
  u32 data = 0;
  while (data + 1 < code.data_elements() && code.coefficient(data, changed) == 0) ++data;
  std::vector<MemberId> holders;
  for (u32 position = 0; position < code.positions(); ++position) {
    if (code.coefficient(data, position) == 0) continue;
    for (const StripLocation& location : map[position / code.elements()]) {
      if (location.live()) add_once(holders, location.id);
    }
  }
  // While two shapes share the members, or one is being spared, those may not be enough.
  const std::vector<MemberId>& ids = members_.open_ids();
  for (size_t i = 0; i < ids.size() && holders.size() < code.tolerance() + 2; ++i) {
    const MemberId id = ids[((logs ? 0 : sequence_.value) + i) % ids.size()];
    if (members_.live(id) != nullptr) add_once(holders, id);
  }
  return holders;
}

bool Journal::try_add(Draft& draft, Pending& pending) const {
  const Update nothing{};
  const Update& update = pending.update != nullptr ? *pending.update : nothing;
  if (pending.update != nullptr) update.encode(draft.encoded);
  for (const IntentLog::Intent* intent : pending.intents)
    intent->logged.encode_as_item(draft.encoded);
  const u64 encoded_bytes = draft.encoded.bytes().size();
  const u64 changes = draft.changes + update.changes.size();
  const u64 logged = draft.logged + pending.intents.size();
  const u64 locations = draft.locations + pending.placed.size();
  if (encoded_bytes > kMaxBatchBytes || changes > kMaxBatchChanges ||
      recovery_bytes_ + recovery_bytes_for(encoded_bytes, locations) > kMaxRecoveryBytes) {
    return false;
  }

  // No member's share of an update exceeds a strip.
  const Shape& shape = members_.state().shapes[update.shape];
  const u64 manifest = manifest_blocks(encoded_bytes, members_.open_ids().size()) + logged;
  const auto has_room = [&](MemberId id, u64 more) {
    return members_.member(id)->journal_used + manifest + draft.blocks[id.value] + more <=
           members_.journal_room();
  };
  const u64 share =
      update.direct ? 0 : std::min<u64>(update.changes.size(), shape.geometry.strip_blocks());
  bool fits = std::ranges::all_of(draft.holders, [&](MemberId id) { return has_room(id, 0); });
  for (size_t strip = 0; pending.map != nullptr && strip < pending.map->size(); ++strip) {
    for (const StripLocation& location : (*pending.map)[strip])
      fits = fits && (!location.live() || has_room(location.id, share));
  }
  if (!fits) return false;

  for (const Placed& placed : pending.placed) {
    if (!update.direct && placed.checksum.stored()) ++draft.blocks[placed.id.value];
  }
  draft.updates.push_back(&pending);
  draft.encoded_bytes = encoded_bytes;
  draft.changes = changes;
  draft.locations = locations;
  draft.logged = logged;
  return true;
}

Task<Status> Journal::commit_batch(Draft& draft, Batch& batch) {
  std::vector<MemberId> written_directly;
  for (const Pending* pending : draft.updates) {
    if (pending->update == nullptr || !pending->update->direct) continue;
    for (const Placed& placed : pending->placed) add_once(written_directly, placed.id);
  }
  co_await flush(written_directly);
  // The labels must name every member that these updates leave out, before any can be replayed.
  do {
    WEFT_CO_TRY(co_await members_.record_failures());
  } while (members_.has_unrecorded_failure());
  ++sequence_;
  batch.sequence = sequence_;
  last_batch_ = sequence_;
  recovery_bytes_ += recovery_bytes_for(draft.encoded_bytes, draft.locations);
  co_await append(draft, batch.sequence);
  last_unsaved_ = now();
  // It is acknowledged only once the labels name any member that missed it.
  co_return co_await members_.record_failures();
}

Task<> Journal::append(const Draft& draft, Sequence sequence) {
  std::vector<JournalRecord> records;
  std::vector<MemberId> ids;
  for (const MemberId id : members_.open_ids()) {
    const bool holds = std::ranges::count(draft.holders, id) > 0;
    if (members_.live(id) == nullptr || (!holds && draft.blocks[id.value] == 0)) continue;
    records.push_back({id, members_.member(id)->journal_used, holds});
    ids.push_back(id);
  }
  const ConstBytes updates = std::span(draft.encoded.bytes()).first(draft.encoded_bytes);
  const Buffer manifest = encode_manifest(members_.state().journal_id, sequence, records, updates);

  Transfers writes;
  writes.reserve(std::reduce(draft.blocks.begin(), draft.blocks.end(), 2 * records.size()));
  const auto add = [&](Member& member, const u8* block) {
    WEFT_CHECK(member.journal_used < members_.journal_room());
    writes.write(member.channel, member.areas().journal(member.journal_used), block);
    ++member.journal_used;
  };
  for (const JournalRecord& record : records) {
    if (!record.holds_manifest) continue;
    Member& holder = *members_.member(record.id);
    for (size_t i = 0; i < manifest.size() / kBlockSize; ++i) add(holder, manifest.block(i));
    for (const Pending* pending : draft.updates) {
      for (const IntentLog::Intent* intent : pending->intents) add(holder, intent->contents.data());
    }
  }
  for (const Pending* pending : draft.updates) {
    for (const Placed& placed : pending->placed) {
      if (!pending->update->direct && placed.checksum.stored() && !placed.member->failed())
        add(*placed.member, placed.contents);
    }
  }
  std::vector<Buffer> marks;
  for (const MemberId id : ids) mark_end(*members_.member(id), writes, marks);
  co_await writes.run();
  // The batch is durable after this. An error stops that member's channel, and is not returned.
  co_await flush(ids);
}

void Journal::mark_end(Member& member, Transfers& writes, std::vector<Buffer>& marks) const {
  const u64 block = end_mark_after(member.journal_used, members_.journal_room());
  if (std::exchange(member.end_mark, block) == block || block >= members_.journal_room()) return;
  marks.push_back(make_end_mark(members_.state().secret, member.uuid(), block));
  writes.write(member.channel, member.areas().journal(block), marks.back().data());
}

// Only once every label says "tail", since the marks overwrite records. They need no flush.
Task<> Journal::restart() {
  recovery_bytes_ = 0;
  last_unsaved_.reset();
  Transfers writes;
  std::vector<Buffer> marks;
  for (Member* member : members_.live_members()) {
    member->journal_used = 0;
    if (!members_.state().clean) mark_end(*member, writes, marks);
  }
  co_await writes.run();
}

Task<> Journal::flush(std::vector<MemberId> ids) {
  Group flushes;
  for (const MemberId id : ids) flushes.spawn(members_.member(id)->channel.flush());
  co_await flushes.join();
}

Task<Status> Journal::checkpoint(Transition change, Barrier barrier) {
  const Permit permit = co_await gate_.acquire_all();
  members_.time_share().hold_bulk_writes(true);
  const Status status = co_await save(std::move(change), barrier);
  members_.time_share().hold_bulk_writes(false);
  co_return status;
}

Task<Status> Journal::save(Transition change, Barrier barrier) {
  WEFT_CO_TRY(co_await members_.record_failures());
  WEFT_CHECK(members_.mode() == Mode::kWritable);
  Group moves;
  for (Member* member : members_.live_members()) {
    const auto on_damage = [this, member](SegmentNumber segment) {
      members_.note_damaged_segment(*member, segment);
    };
    moves.spawn(finish_moves(*member, pages_, on_damage));
  }
  co_await moves.join();
  const std::vector<LoggedBlock> carried = co_await carry_log();
  {
    const Permit no_evictions = co_await pages_.hold_writes();
    Group saves;
    for (Member* member : members_.live_members()) saves.spawn(save_member(*member));
    co_await saves.join();
  }
  ++sequence_;
  const Sequence sequence = sequence_;
  const Transition say_applied = [&](StateMachine&) {
    for (Member* member : members_.live_members()) member->seal(sequence);
  };
  WEFT_CO_TRY(co_await members_.publish(say_applied));
  const Transition say_tail = [&](StateMachine& machine) {
    machine.checkpoint({sequence, last_batch_, Loop::current().random(), barrier, carried}, change);
  };
  WEFT_CO_TRY(co_await members_.publish(say_tail));
  for (Member* member : members_.live_members()) member->placement.release();
  co_await restart();
  co_return Status();
}

Task<std::vector<LoggedBlock>> Journal::carry_log() {
  const u64 start = members_.log_start(!members_.state().log.second_half);
  std::vector<LoggedBlock> carried;
  Transfers writes;
  for (const IntentLog::Intent* intent : intent_log_.durable()) {
    for (Member* member : members_.live_members()) {
      writes.write(member->channel, member->areas().journal(start + carried.size()),
                   intent->contents.data());
    }
    carried.push_back(intent->logged);
  }
  WEFT_CHECK(carried.size() <= members_.state().log.capacity);
  // It counts as a batch, so that a member which lacks it is known to have missed something.
  if (!carried.empty()) last_batch_ = ++sequence_;
  co_await writes.run();
  co_return carried;
}

}  // namespace weft
