// One open member: its disk, its table and its label.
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
 public:
  Member(DiskPtr disk, Label label, PageCache& pages, std::function<void()> on_failure,
         PageSink on_page);

  [[nodiscard]] bool failed() const { return channel.failure().has_value(); }
  [[nodiscard]] bool avoided() const { return slow || failing || silent; }
  [[nodiscard]] const Uuid& uuid() const { return label_.member; }
  [[nodiscard]] const Areas& areas() const { return label_.areas; }
  [[nodiscard]] u64 usable_blocks() const { return areas().usable_blocks(channel.disk()->size()); }

  // The table and the data area as they will be once the replays are applied.
  std::optional<BlockEntry> try_entry(MemberBlock block);
  Task<BlockEntry> entry(MemberBlock block, IoClass io_class = IoClass::kMetadata);
  Task<MemberBlock> find(MemberBlock from, MemberBlock end, ScanFilter filter);
  [[nodiscard]] MemberOffset source_of(MemberBlock block) const;

  void add_replay(const Replay& replay);

  // Writes one pair of labels, with the table's last checkpoint, and flushes.
  Task<> publish(const std::vector<u8>& state);

  Channel channel;
  ChecksumTable table;
  std::vector<Replay> replays;  // By block, one each. Empty once a writable array is open.
  // While read-only: blocks that a torn batch lacks, and that recovery has computed.
  std::map<MemberBlock, Buffer> completed;
  u64 journal_used = 0;
  std::optional<u64> end_mark;  // Where in its journal one was last written.
  bool slow = false;            // Its reads are, just now.
  bool failing = false;         // As in its record. Reads go round it in both cases.
  bool silent = false;          // It has not answered for some seconds, or fails every read.

 private:
  [[nodiscard]] std::vector<Replay>::const_iterator replays_from(MemberBlock block) const;
  [[nodiscard]] const Replay* replay_of(MemberBlock block) const;

  Label label_;
};

}  // namespace weft
