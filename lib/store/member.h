// One open member: its disk, its table and its label.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <vector>

#include "lib/store/label.h"
#include "lib/store/table.h"

namespace weft {

// A change that recovery found in the journal and has not applied.
struct Replay {
  static constexpr u32 kInPlace = ~u32{0};

  MemberBlock block;
  BlockEntry entry;
  u32 journal_block = kInPlace;  // Where its contents are, if not in place.
};

class Member {
 public:
  Member(DiskPtr disk, Label label, PageCache& pages, std::function<void()> on_failure,
         PageSink on_page);

  [[nodiscard]] bool failed() const { return channel.failure().has_value(); }
  [[nodiscard]] bool avoided() const { return slow || failing || silent; }
  [[nodiscard]] const Areas& areas() const { return label_.areas; }
  [[nodiscard]] u64 usable_blocks() const { return areas().usable_blocks(channel.disk()->size()); }

  // The table and the data area as they will be once the replays are applied.
  std::optional<BlockEntry> try_entry(MemberBlock block);
  Task<BlockEntry> entry(MemberBlock block);
  Task<MemberBlock> find(MemberBlock from, MemberBlock end, ScanFilter filter);
  [[nodiscard]] MemberOffset source_of(MemberBlock block) const;

  // Writes one pair of labels, with the table's last checkpoint, and flushes.
  Task<> publish(const std::vector<u8>& state);

  Channel channel;
  ChecksumTable table;
  std::vector<Replay> replays;  // By block, one each. Empty once a writable array is open.
  // While read-only: blocks that a torn batch lacks, and that recovery has computed.
  std::map<MemberBlock, Buffer> completed;
  u64 journal_used = 0;
  bool slow = false;     // Its reads are, just now.
  bool failing = false;  // As in its record. Reads go round it in both cases.
  bool silent = false;   // It has not answered for some seconds, or fails every read.

 private:
  [[nodiscard]] std::vector<Replay>::const_iterator replays_from(MemberBlock block) const;
  [[nodiscard]] const Replay* replay_of(MemberBlock block) const;

  Label label_;
};

}  // namespace weft
