// A batch's manifest: every block that the batch changes, on any member, with its new checksum.
#pragma once

#include <optional>
#include <vector>

#include "lib/base/codec.h"
#include "lib/runtime/buffer.h"
#include "lib/store/areas.h"
#include "lib/store/channel.h"
#include "lib/store/entry.h"

namespace weft {

inline constexpr u64 kMaxManifestChanges = 384 * 1024;

struct Change {
  u32 position = 0;
  u32 lane = 0;
  Checksum checksum;
};

// An update's blocks in this segment of this member have gone to `place`.
struct MovedSegment {
  MemberId id;
  SegmentNumber segment;
  SegmentPlace place;
};

// The changes to one stripe.
struct Update {
  u32 shape = 0;
  Stripe stripe{};
  bool direct = false;            // Its contents were flushed in place, and are not in the journal.
  std::vector<Change> changes{};  // By position, then lane.
  std::vector<MovedSegment> moves{};  // Only if it is direct.
  // It stores these blocks of the intent log, as they were up to this serial number or later.
  std::vector<ArrayBlock> settled{};
  u64 settled_through = 0;

  void encode(Encoder& out) const;
};

// A client's block in the intent log: durable, though not yet in its stripe.
struct LoggedBlock {
  ArrayBlock block;
  u64 serial = 0;  // Rises with each one.
  Checksum checksum;

  void encode(Encoder& out) const;
  static LoggedBlock decode(Decoder& in);
  // Among a manifest's updates.
  void encode_as_item(Encoder& out) const;
};
inline constexpr u64 kMaxLoggedBlocks = 256;  // At one time.

// One member's part of a batch: the manifest and the logged blocks if it holds those, then its own
// blocks in manifest order.
struct JournalRecord {
  MemberId id;
  u64 start = 0;  // In its journal.
  bool holds_manifest = false;
};

struct Manifest {
  Sequence sequence;
  std::vector<JournalRecord> records;
  std::vector<Update> updates;
  std::vector<LoggedBlock> logged;
};

// The most blocks that a manifest takes, given the size of its encoded updates.
u64 manifest_blocks(u64 update_bytes, u64 records);
// `updates` is their encodings, end to end. The result is padded to whole blocks.
Buffer encode_manifest(u64 journal_id, Sequence sequence, std::span<const JournalRecord> records,
                       ConstBytes updates);
// Safe on any input.
std::optional<Manifest> decode_manifest(u64 journal_id, ConstBytes bytes);

struct FoundManifest {
  Sequence sequence;
  std::vector<JournalRecord> records;
  std::vector<u8> bytes;  // Without padding.
};

// Whether a member's journal begins with a manifest of this journal, as it does on the holders of
// the first batch. An error if that cannot be read.
Task<Result<bool>> journal_has_begun(Disk& disk, Areas areas, u64 journal_id);

// Passes on every manifest of this journal that verifies, wherever it lies from block `from` on.
// Returns the first block that `is_end` picks, or the end of the journal.
Task<u64> scan_journal(Channel& channel, const Areas& areas, u64 journal_id, u64 from,
                       std::function<bool(const u8* contents, u64 block)> is_end,
                       std::function<void(FoundManifest)> found);

}  // namespace weft
