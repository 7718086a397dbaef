#include "lib/array/recovery/recovery.h"

#include <algorithm>
#include <map>

#include "lib/array/stripe/stripe_io.h"

namespace weft {
namespace {

constexpr size_t kReplayedAtOnce = 128;
constexpr size_t kMembersAtOnce = 16;
constexpr int kMostDecisions = 16;

// One change on one location.
struct Listed {
  u32 change = 0;
  u32 location = 0;
  Member* member = nullptr;
  Replay replay;
  bool found = false;       // In the journal, or in place.
  bool computable = false;  // Its lane goes forward because all of it could be computed.
};

Error impossible() {
  return fail(Errc::kCorrupt,
              "the journal contradicts the labels; restore the members from a backup");
}

// For each replay that has contents in the journal: whether that copy, or the one in place, is
// right.
Task<std::vector<bool>> check(Member& member, std::span<const Replay> replays, const Buffer& buffer,
                              bool journal) {
  Transfers reads;
  std::vector<size_t> asked;
  for (size_t i = 0; i < replays.size(); ++i) {
    const Replay& replay = replays[i];
    if (replay.journal_block == Replay::kInPlace) continue;
    const Areas& areas = member.areas();
    reads.read(member.channel,
               journal ? areas.journal(replay.journal_block) : areas.data(replay.block),
               buffer.block(i), replay.entry.checksum);
    asked.push_back(i);
  }
  co_await reads.run();
  std::vector<bool> good(replays.size());
  for (size_t n = 0; n < asked.size(); ++n) good[asked[n]] = reads.verified(n);
  co_return good;
}

class Recovery {
 public:
  explicit Recovery(Volume& volume) : volume_(volume), members_(volume.members) {}

  Task<Status> run(bool scan, bool force);

 private:
  Task<> for_each_member(Task<> (Recovery::*work)(Member&));
  Task<> flush(Member& member);
  Task<> find_manifests(Member& member);
  Task<> keep_newest(Member& member);
  Task<> apply(Member& member);
  [[nodiscard]] MemberId id_of(const Member& member) const;

  // For each update, its changes on live locations. `size` is that of the encoded manifest.
  [[nodiscard]] Result<std::vector<std::vector<Listed>>> list(const Manifest& manifest,
                                                              u64 size) const;
  [[nodiscard]] StripeLock lock(const Update& update) const;
  static Task<> locate(Listed& listed);
  Task<Result<Bits>> lanes_going_back(const Update& update, std::vector<Listed>& listed);
  Task<Status> complete_records(const Update& update, const std::vector<Listed>& listed);
  Task<> copy_manifest(const Manifest& manifest, ConstBytes bytes);
  Task<Status> decide_last(const Manifest& manifest, ConstBytes bytes);
  Task<Status> replay(bool force);

  Volume& volume_;
  Membership& members_;
  std::map<Sequence, std::vector<u8>> manifests_;
  std::map<const Member*, Sequence> newest_held_;
  u64 rolled_back_ = 0;
  bool misled_ = false;  // A block on which the last decision relied could not be read again.
};

Task<> Recovery::for_each_member(Task<> (Recovery::*work)(Member&)) {
  Group group;
  for (Member* member : members_.live_members()) {
    co_await group.join(kMembersAtOnce - 1);
    group.spawn((this->*work)(*member));
  }
  co_await group.join();
}

Task<> Recovery::find_manifests(Member& member) {
  const std::function<void(FoundManifest)> keep = [&](FoundManifest found) {
    if (found.sequence <= members_.state.tail) return;
    Sequence& newest = newest_held_[&member];
    newest = std::max(newest, found.sequence);
    manifests_.try_emplace(found.sequence, std::move(found.bytes));
  };
  co_await scan_journal(member.channel, member.areas(), members_.state.journal_id, keep);
}

Result<std::vector<std::vector<Listed>>> Recovery::list(const Manifest& manifest, u64 size) const {
  std::map<MemberId, u64> next;
  for (const JournalRecord& record : manifest.records) {
    next[record.id] = record.start + (record.holds_manifest ? divide_up(size, kBlockSize) : 0);
    if (next[record.id] > members_.journal_blocks) return impossible();
  }
  std::vector<std::vector<Listed>> all;
  for (const Update& update : manifest.updates) {
    if (update.shape >= members_.state.shapes.size()) return impossible();
    const Shape& shape = members_.state.shapes[update.shape];
    bool valid = update.stripe < shape.end_stripe();
    for (const Change& change : update.changes) {
      valid = valid && change.position < shape.code().positions() &&
              change.lane < shape.geometry.lanes();
    }
    if (!valid) return impossible();
    const StripeMap map = members_.map(shape, update.stripe);
    std::vector<Listed>& listed = all.emplace_back();
    for_each_location(shape, map, update, [&](size_t index, const StripLocation& location, MemberBlock block) {
      const Change& change = update.changes[index];
      Replay replay{block, {change.checksum, manifest.sequence}};
      if (const auto record = next.find(location.id);
          record != next.end() && !update.direct && change.checksum.stored()) {
        valid = valid && record->second < members_.journal_blocks;
        replay.journal_block = static_cast<u32>(record->second++);
      }
      const u32 which = &location == map[change.position / shape.code().elements()].data() ? 0 : 1;
      listed.push_back({static_cast<u32>(index), which, location.member, replay});
    });
    if (!valid) return impossible();
  }
  return all;
}

// Nothing else runs, so nothing needs locking.
StripeLock Recovery::lock(const Update& update) const {
  const Shape& shape = members_.state.shapes[update.shape];
  return {.shape_index = update.shape, .shape = &shape, .stripe = update.stripe};
}

Task<> Recovery::keep_newest(Member& member) {
  std::vector<Replay>& replays = member.replays;
  std::ranges::sort(replays, [](const Replay& a, const Replay& b) {
    return a.block != b.block ? a.block < b.block : a.entry.sequence > b.entry.sequence;
  });
  replays.erase(std::ranges::unique(replays, {}, &Replay::block).begin(), replays.end());

  const Buffer buffer(kReplayedAtOnce * kBlockSize);
  for (size_t first = 0; first < replays.size(); first += kReplayedAtOnce) {
    const auto some =
        std::span(replays).subspan(first, std::min(kReplayedAtOnce, replays.size() - first));
    const std::vector<bool> in_place = co_await check(member, some, buffer, false);
    for (size_t i = 0; i < some.size(); ++i) {
      if (in_place[i]) some[i].journal_block = Replay::kInPlace;
    }
  }
}

Task<> Recovery::locate(Listed& listed) {
  const Replay& replay = listed.replay;
  const Areas& areas = listed.member->areas();
  const Buffer buffer(kBlockSize);
  if (!replay.entry.checksum.stored()) {
    listed.found = true;
    co_return;
  }
  const bool read = co_await listed.member->channel.read(areas.data(replay.block), buffer.bytes());
  listed.found = read && Checksum::of(buffer.data()) == replay.entry.checksum;
  if (listed.found || replay.journal_block == Replay::kInPlace) co_return;
  const std::vector<bool> good =
      co_await check(*listed.member, std::span(&replay, 1), buffer, true);
  listed.found = good[0];
}

Task<Result<Bits>> Recovery::lanes_going_back(const Update& update, std::vector<Listed>& listed) {
  // Direct contents were durable before their manifest was written.
  if (update.direct || std::ranges::all_of(listed, &Listed::found)) co_return Bits();
  const StripeLock stripe = lock(update);
  const Code& code = stripe.shape->code();
  StripeIo before(volume_, stripe);
  co_await before.load_entries();
  co_await before.verify_all(false);
  WEFT_CO_TRY(co_await members_.settle());

  Bits committed;
  std::vector<Bits> lost_after;
  lost_after.reserve(stripe.shape->geometry.lanes());
  for (u32 lane = 0; lane < stripe.shape->geometry.lanes(); ++lane)
    lost_after.push_back(before.lost(lane));
  for (const Change& change : update.changes) lost_after[change.lane].set(change.position);
  for (const Listed& item : listed) {
    const Change& change = update.changes[item.change];
    if (item.found && change.checksum != Checksum::lost()) lost_after[change.lane].reset(change.position);
    // Only a committed batch reaches a table. New contents in place prove nothing: they may be an
    // older version, to which this batch returns.
    const BlockEntry saved = co_await item.member->table.get(item.replay.block);
    if (saved.sequence >= item.replay.entry.sequence) committed.set(change.lane);
  }

  Bits back;
  Bits computable;
  Request everything;
  for (u32 data = 0; data < code.data_elements(); ++data) everything.read.set(data);
  for (u32 lane = 0; lane < lost_after.size(); ++lane) {
    everything.lost = lost_after[lane];
    const Bits unreadable = volume_.plans(*stripe.shape).plan(everything)->unreadable;
    if (!committed.test(lane) && (unreadable - before.unreadable(lane)).any()) back.set(lane);
    if (!unreadable.any()) computable.set(lane);
  }
  for (Listed& item : listed) item.computable = computable.test(update.changes[item.change].lane);
  co_return back;
}

// Computes the blocks that the journal lacks, and writes them where they belong in it. A read-only
// volume keeps them in memory.
Task<Status> Recovery::complete_records(const Update& update, const std::vector<Listed>& listed) {
  if (std::ranges::all_of(listed, &Listed::found)) co_return Status();
  const StripeLock stripe = lock(update);
  StripeIo after(volume_, stripe);
  co_await after.load_entries();
  for (const Listed& item : listed) {
    const Change& change = update.changes[item.change];
    if (item.found) continue;
    after.mark_bad(change.position, change.lane, item.location);
    after.restore(change.lane);
  }
  if (const Status computed = co_await after.run(); !computed) co_return co_await members_.settle();

  Transfers writes;
  for (const Listed& item : listed) {
    const Change& change = update.changes[item.change];
    const u8* contents = after.result(change.position, change.lane);
    if (item.found) continue;
    if (contents == nullptr || Checksum::of(contents) != change.checksum) {
      misled_ = misled_ || item.computable;
    } else if (members_.mode() == Mode::kWritable) {
      writes.write(item.member->channel, item.member->source_of(item.replay.block), contents);
    } else {
      const auto kept = item.member->completed.try_emplace(item.replay.block, kBlockSize).first;
      std::copy_n(contents, kBlockSize, kept->second.data());
    }
  }
  co_await writes.run();
  co_return Status();
}

Task<> Recovery::copy_manifest(const Manifest& manifest, ConstBytes bytes) {
  const Buffer padded = Buffer::zeroed(round_up(bytes.size(), kBlockSize));
  std::ranges::copy(bytes, padded.data());
  Group writes;
  for (const JournalRecord& record : manifest.records) {
    Member* member = members_.live(record.id);
    if (!record.holds_manifest || member == nullptr || newest_held_[member] == manifest.sequence)
      continue;
    writes.spawn(member->channel.write(member->areas().journal(record.start), padded.bytes()));
  }
  co_await writes.join();
}

Task<Status> Recovery::decide_last(const Manifest& manifest, ConstBytes bytes) {
  Result<std::vector<std::vector<Listed>>> all = list(manifest, bytes.size());
  if (!all) co_return all.error();
  Group reads;
  for (std::vector<Listed>& listed : *all) {
    for (Listed& item : listed) {
      co_await reads.join(kReplayedAtOnce);
      reads.spawn(locate(item));
    }
  }
  co_await reads.join();

  for (size_t i = 0; i < all->size(); ++i) {
    const Update& update = manifest.updates[i];
    const Result<Bits> back = co_await lanes_going_back(update, (*all)[i]);
    if (!back) co_return back.error();
    rolled_back_ += std::erase_if((*all)[i], [&](const Listed& item) {
      return back->test(update.changes[item.change].lane);
    });
  }
  for (const std::vector<Listed>& listed : *all) {
    for (const Listed& item : listed) item.member->replays.push_back(item.replay);
  }
  co_await for_each_member(&Recovery::keep_newest);
  for (size_t i = 0; i < all->size(); ++i)
    WEFT_CO_TRY(co_await complete_records(manifest.updates[i], (*all)[i]));
  if (members_.mode() != Mode::kWritable) co_return co_await members_.settle();

  co_await copy_manifest(manifest, bytes);
  co_await for_each_member(&Recovery::flush);
  co_return co_await members_.settle();
}

Task<> Recovery::flush(Member& member) { return member.channel.flush(); }

MemberId Recovery::id_of(const Member& member) const {
  return *std::ranges::find(members_.open_ids(), &member,
                            [this](MemberId id) { return members_.member(id); });
}

Task<> Recovery::apply(Member& member) {
  const std::vector<Replay> replays = std::exchange(member.replays, {});
  // Pages that cannot be read are then waited for together.
  for (const Replay& replay : replays) {
    if (!member.table.try_get(replay.block)) co_await member.table.get(replay.block);
  }
  const Buffer buffer(kReplayedAtOnce * kBlockSize);
  for (size_t first = 0; first < replays.size(); first += kReplayedAtOnce) {
    const auto some =
        std::span(replays).subspan(first, std::min(kReplayedAtOnce, replays.size() - first));
    const std::vector<bool> good = co_await check(member, some, buffer, true);
    Transfers writes;
    for (size_t i = 0; i < some.size(); ++i) {
      const MemberBlock block = some[i].block;
      if (good[i]) {
        writes.write(member.channel, member.areas().data(block), buffer.block(i));
      } else if (some[i].journal_block != Replay::kInPlace && !member.failed()) {
        // Its entry makes what lies in place an erasure.
        members_.note_damaged_table(id_of(member), block, block + 1);
      }
      co_await member.table.set(block, some[i].entry);
    }
    co_await writes.run();
  }
}

Task<Status> Recovery::replay(bool force) {
  for (Member* member : members_.live_members()) {
    member->replays.clear();
    member->completed.clear();
  }
  rolled_back_ = 0;
  misled_ = false;
  const Sequence last = manifests_.rbegin()->first;
  if (last - members_.state.tail != manifests_.size() && !force) {
    co_return fail(Errc::kCorrupt,
                   "every copy of part of the journal is damaged, so some recent writes are "
                   "unknown; connect any "
                   "missing members, or accept that some blocks may be out of date with --force");
  }
  for (const auto& [sequence, bytes] : manifests_) {
    const std::optional<Manifest> manifest = decode_manifest(members_.state.journal_id, bytes);
    WEFT_CHECK(manifest.has_value());
    if (sequence == last) {
      co_await for_each_member(&Recovery::keep_newest);
      WEFT_CO_TRY(co_await decide_last(*manifest, bytes));
      break;
    }
    const Result<std::vector<std::vector<Listed>>> all = list(*manifest, bytes.size());
    if (!all) co_return all.error();
    for (const std::vector<Listed>& listed : *all) {
      for (const Listed& item : listed) item.member->replays.push_back(item.replay);
    }
  }
  volume_.journal.note_replayed(last);
  co_return Status();
}

Task<Status> Recovery::run(bool scan, bool force) {
  const bool writable = members_.mode() == Mode::kWritable;
  for (const Member* member : members_.live_members())
    volume_.journal.resume_after(member->table.applied());
  if (writable) {
    // What a killed process left in the kernel's cache must not be believed and then lost.
    co_await for_each_member(&Recovery::flush);
    WEFT_CO_TRY(co_await members_.raise_generation());
  }
  if (scan) co_await for_each_member(&Recovery::find_manifests);
  WEFT_CO_TRY(co_await members_.settle());
  // A decision that relied on a member or a block which then failed is made again.
  for (u64 changes = 0;
       !manifests_.empty() && std::exchange(changes, members_.changes()) != members_.changes();) {
    WEFT_CO_TRY(co_await replay(force));
    for (int decisions = 1; misled_ && decisions < kMostDecisions; ++decisions)
      WEFT_CO_TRY(co_await replay(force));
  }
  if (!writable) co_return co_await members_.settle();

  co_await for_each_member(&Recovery::apply);
  WEFT_CO_TRY(co_await volume_.journal.checkpoint());
  if (!manifests_.empty()) {
    members_.announce(
        "recovered",
        fmt::format("replayed {} batches from the journal, and dropped {} unfinished blocks",
                    manifests_.size(), rolled_back_));
  }
  co_return Status();
}

}  // namespace

Task<Status> recover(Volume& volume, bool scan, bool force) {
  Recovery recovery(volume);
  const std::vector<Member*> members = volume.members.live_members();
  for (Member* member : members) member->channel.insist(true);
  const Status status = co_await recovery.run(scan, force);
  for (Member* member : members) member->channel.insist(false);
  co_return status;
}

}  // namespace weft
