// One open member: its disk, its table, where its segments lie, and its label.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <vector>

#include "lib/store/label.h"
#include "lib/store/table.h"

namespace weft {

// A change that recovery found in the journal and has not applied. There may be a million.
class Replay {
 public:
  static constexpr u32 kInPlace = (u32{1} << 24) - 1;

  Replay() = default;
  Replay(MemberBlock block, BlockEntry entry);

  [[nodiscard]] MemberBlock block() const {
    return MemberBlock(u64{block_high_} << 32 | block_low_);
  }
  [[nodiscard]] BlockEntry entry() const { return load_entry(entry_.data()); }
  // Where its contents are, if not in place.
  [[nodiscard]] u32 journal_block() const { return journal_block_; }
  void set_journal_block(u32 block) { journal_block_ = block; }

 private:
  static_assert(kMaxJournalBlocks < kInPlace && kMaxMemberSize / kBlockSize <= u64{1} << 40);

  u32 block_low_ = 0;
  u32 block_high_ : 8 = 0;
  u32 journal_block_ : 24 = kInPlace;
  std::array<u8, kEntrySize> entry_{};
};

class Member {
  Areas areas_;  // First, since the table and the placement refer to it.

 public:
  Member(DiskPtr disk, Label label, PageCache& pages, std::function<void()> on_failure,
         PageSink on_page);

  [[nodiscard]] bool failed() const { return channel.failure().has_value(); }
  [[nodiscard]] bool avoided() const { return slow || failing || silent; }
  [[nodiscard]] const Uuid& uuid() const { return label_.member; }
  [[nodiscard]] const Areas& areas() const { return areas_; }
  [[nodiscard]] u64 usable_blocks() const { return areas().usable_blocks(channel.disk()->size()); }

  // The table and the data area as they will be once the replays are applied.
  std::optional<BlockEntry> try_entry(MemberBlock block);
  Task<BlockEntry> entry(MemberBlock block, IoClass io_class = IoClass::kMetadata);
  Task<MemberBlock> find(MemberBlock from, MemberBlock end, ScanFilter filter);
  // Where to read a block. The first does nothing unless the pages that say so are in memory.
  // If its place is unknown they guess, which its checksum will show.
  std::optional<MemberOffset> try_source_of(MemberBlock block);
  Task<MemberOffset> source_of(MemberBlock block);
  // The same, without regard to the replays.
  std::optional<MemberOffset> try_offset_of(MemberBlock block);
  Task<MemberOffset> offset_of(MemberBlock block);
  // Where the table has a segment, for a writer who holds off checkpoints. This waits for a page
  // that cannot be read, and gives out places anew if one is lost. Unknown if the member fails.
  Task<SegmentPlace> place_for_writing(SegmentNumber segment);
  // Where to write a block, while nothing else runs.
  Task<std::optional<MemberOffset>> target_of(MemberBlock block);
  // Whether places have been given out anew, and no checkpoint holds that yet. Recovery would not
  // find what was written to them without the journal.
  [[nodiscard]] bool has_unsaved_places() const { return unsaved_places_; }
  [[nodiscard]] std::optional<MemberOffset> leaf_copy(SegmentNumber segment,
                                                      SegmentPlace place) const {
    return areas_.leaf_copy(segment, place, channel.disk()->size());
  }

  void add_replay(const Replay& replay);
  // Forgets the replays, and the moves that came with them.
  void drop_replays();
  [[nodiscard]] const Replay* replay_of(MemberBlock block) const;

  // With nothing under way, just before a checkpoint, which puts them in the label. They have
  // begun to be converted, come further with that, or grown.
  void change_areas(const Areas& areas);
  // See ChecksumTable::seal().
  void seal(Sequence applied);
  // Writes one pair of labels, as of the last seal(), and flushes. Their version never falls.
  Task<> publish(const std::vector<u8>& state, u32 version);

  Channel channel;
  ChecksumTable table;
  Placement placement;
  std::vector<Replay> replays;  // By block, one each. Empty once a writable array is open.
  // While read-only: blocks that a torn batch lacks, and that recovery has computed.
  std::map<MemberBlock, Buffer> completed;
  u64 journal_used = 0;
  std::optional<u64> end_mark;  // Where in its journal one was last written.
  // No place changes hands before this, since a write that timed out may still land in one.
  Instant frozen_until{};
  bool slow = false;     // Its reads are, just now.
  bool failing = false;  // As in its record. Reads go round it in both cases.
  bool silent = false;   // It has not answered for some seconds, or fails every read.

 private:
  [[nodiscard]] std::vector<Replay>::const_iterator replays_from(MemberBlock block) const;

  Label label_;
  Semaphore reassigning_;
  bool unsaved_places_ = false;
};

}  // namespace weft
