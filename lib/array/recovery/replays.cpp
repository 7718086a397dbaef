#include "lib/array/recovery/replays.h"

#include <algorithm>
#include <map>

namespace weft {
namespace {

constexpr size_t kMembersAtOnce = 16;

Error impossible() {
  return fail(Errc::kCorrupt,
              "the journal contradicts the labels; restore the members from a backup");
}

bool is_possible(const State& state, const Update& update) {
  if (update.shape >= state.shapes.size()) return false;
  const Shape& shape = state.shapes[update.shape];
  return update.stripe < shape.end_stripe() &&
         std::ranges::all_of(
             update.changes,
             [&](const Change& change) {
               return change.position < shape.code().positions() &&
                      change.lane < shape.geometry.lanes();
             });
}

}  // namespace

Result<std::vector<std::vector<LocatedChange>>> locate_changes(const Membership& members,
                                                               const Manifest& manifest, u64 size) {
  std::map<MemberId, u64> next;  // Where each member's next block lies in its journal.
  for (const JournalRecord& record : manifest.records) {
    const u64 shared = divide_up(size, kBlockSize) + manifest.logged.size();
    next[record.id] = record.start + (record.holds_manifest ? shared : 0);
    if (next[record.id] > members.journal_blocks()) return impossible();
  }
  std::vector<std::vector<LocatedChange>> all;
  for (const Update& update : manifest.updates) {
    if (!is_possible(members.state(), update)) return impossible();
    const Shape& shape = members.state().shapes[update.shape];
    std::vector<LocatedChange>& located = all.emplace_back();
    located.reserve(update.changes.size());
    bool fits = true;
    const auto add = [&](size_t index, Side side, const StripLocation& location) {
      const Change& change = update.changes[index];
      Replay replay{block_at(shape, location, change.position, change.lane),
                    {change.checksum, manifest.sequence}};
      const auto record = next.find(location.id);
      if (record != next.end() && !update.direct && change.checksum.stored()) {
        fits = fits && record->second < members.journal_blocks();
        replay.set_journal_block(static_cast<u32>(record->second));
        ++record->second;
      }
      located.push_back({change, side, location.member, replay});
    };
    for_each_location(shape, map_stripe(members, shape, update.stripe), update, add);
    if (!fits) return impossible();
  }
  return all;
}

// A move that names a place which is not free is ignored, and its blocks then fail their checksums.
Task<> replay_moves(const Membership& members, const Manifest& manifest,
                    const std::vector<std::vector<LocatedChange>>& changes) {
  for (size_t i = 0; i < changes.size(); ++i) {
    for (const MovedSegment& move : manifest.updates[i].moves) {
      Member* member = members.live(move.id);
      if (member == nullptr || member->table.applied() > manifest.sequence) continue;
      const auto is_moved = [&](const LocatedChange& change) {
        return change.member == member &&
               member->areas().segment_of(change.replay.block()) == move.segment;
      };
      if (std::ranges::none_of(changes[i], is_moved)) continue;
      Task<SegmentPlace> look_up = members.mode() == Mode::kWritable
                                       ? member->place_for_writing(move.segment)
                                       : member->table.place(move.segment);
      const SegmentPlace from = co_await look_up;
      if (!member->placement.replay_move(move.segment, from, move.place)) continue;
      for (const LocatedChange& change : changes[i]) {
        if (is_moved(change)) member->placement.note_moved(change.replay.block());
      }
    }
  }
}

Task<std::vector<bool>> verify_replays(Member& member, std::span<const Replay> replays,
                                       const Buffer& buffer, ReplaySource source) {
  const Areas& areas = member.areas();
  Transfers reads;
  std::vector<size_t> asked;
  for (size_t i = 0; i < replays.size(); ++i) {
    const Replay& replay = replays[i];
    if (replay.journal_block() == Replay::kInPlace) continue;
    MemberOffset offset = areas.journal(replay.journal_block());
    if (source == ReplaySource::kDataArea) offset = co_await member.offset_of(replay.block());
    reads.read(member.channel, offset, buffer.block(i), replay.entry().checksum);
    asked.push_back(i);
  }
  co_await reads.run();
  std::vector<bool> good(replays.size());
  for (size_t n = 0; n < asked.size(); ++n) good[asked[n]] = reads.verified(n);
  co_return good;
}

Task<> keep_newest_replays(Member& member) {
  std::vector<Replay>& replays = member.replays;
  std::ranges::sort(replays, [](const Replay& a, const Replay& b) {
    return a.block() != b.block() ? a.block() < b.block() : a.entry().sequence > b.entry().sequence;
  });
  const auto same_block = [](const Replay& a, const Replay& b) { return a.block() == b.block(); };
  replays.erase(std::unique(replays.begin(), replays.end(), same_block), replays.end());

  const Buffer buffer(kReplayedAtOnce * kBlockSize);
  for (size_t first = 0; first < replays.size(); first += kReplayedAtOnce) {
    const auto some =
        std::span(replays).subspan(first, std::min(kReplayedAtOnce, replays.size() - first));
    const std::vector<bool> in_place =
        co_await verify_replays(member, some, buffer, ReplaySource::kDataArea);
    for (size_t i = 0; i < some.size(); ++i) {
      if (in_place[i]) some[i].set_journal_block(Replay::kInPlace);
    }
  }
}

Task<> apply_replays(Volume& volume, Member& member) {
  const MemberId id = volume.members().id_of(member);
  const std::vector<Replay> replays = std::exchange(member.replays, {});
  // Pages that cannot be read are then waited for together.
  for (const Replay& replay : replays) {
    if (!member.table.try_get(replay.block())) co_await member.table.get(replay.block());
  }
  const Buffer buffer(kReplayedAtOnce * kBlockSize);
  for (size_t first = 0; first < replays.size(); first += kReplayedAtOnce) {
    const auto some =
        std::span(replays).subspan(first, std::min(kReplayedAtOnce, replays.size() - first));
    const std::vector<bool> good =
        co_await verify_replays(member, some, buffer, ReplaySource::kJournal);
    Transfers writes;
    std::vector<Placement::SegmentPin> pins;
    for (size_t i = 0; i < some.size(); ++i) {
      const MemberBlock block = some[i].block();
      pins.emplace_back(member.placement, member.areas().segment_of(block));
      const std::optional<MemberOffset> target = co_await member.target_of(block);
      if (good[i]) {
        if (target) writes.write(member.channel, *target, buffer.block(i));
      } else if (some[i].journal_block() != Replay::kInPlace && !member.failed()) {
        // Its entry makes what lies in place an erasure.
        volume.damage().note_damaged_table(id, block, block + 1);
      } else if (member.has_unsaved_places() && some[i].entry().checksum.stored()) {
        // Its segment may have been given another place than the one that holds it.
        volume.damage().note_bad(id, block, block + 1);
      }
      std::optional<SegmentPlace> place;
      if (const SegmentMove* move = member.placement.move_of(member.areas().segment_of(block)))
        place = move->to;
      co_await member.table.set(block, some[i].entry(), place);
    }
    co_await writes.run();
  }
}

Task<> for_each_live_member(const Membership& members, std::function<Task<>(Member&)> work) {
  Group group;
  for (Member* member : members.live_members()) {
    co_await group.join(kMembersAtOnce - 1);
    group.spawn(work(*member));
  }
  co_await group.join();
}

Task<> flush_members(const Membership& members) {
  return for_each_live_member(members, [](Member& member) { return member.channel.flush(); });
}

}  // namespace weft
