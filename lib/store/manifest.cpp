#include "lib/store/manifest.h"

#include <algorithm>
#include <cstring>

#include "lib/base/hash.h"

namespace weft {
namespace {

// journal id | hash of all that follows | length of the whole | sequence number | records | updates
constexpr size_t kManifestHashedFrom = 16;
constexpr size_t kManifestHeaderSize = 26;
constexpr u64 kMaxRecordSize = 6;
constexpr u64 kMaxManifestSize = 8 * kMiB;
constexpr u64 kScanBlocks = 64;
constexpr u32 kMaxIndex = 1 << 16;

// An item begins with these flags. Format 1 has only the first two.
constexpr u32 kDirectFlag = 1;
constexpr u32 kShapeFlag = 2;
constexpr u32 kMovesFlag = 4;
constexpr u32 kSettlesFlag = 8;
constexpr u32 kLoggedItem = 16;  // Alone: the item is no update.

u64 kind_of(Checksum checksum) { return std::min<u64>(checksum.value, 2); }

// The length of the manifest that seems to start here, or 0.
u64 stated_length(u64 journal_id, ConstBytes bytes) {
  Decoder in(bytes);
  if (in.fixed(8) != journal_id) return 0;
  in.fixed(8);
  const u64 length = in.fixed(4);
  return length >= kManifestHeaderSize && length <= kMaxManifestSize ? length : 0;
}

Update decode_update(Decoder& in, u32 flags, u64& changes_left) {
  Update update;
  update.shape = (flags & kShapeFlag) != 0 ? 1 : 0;
  update.direct = (flags & kDirectFlag) != 0;
  update.stripe = Stripe(in.number());
  while (const u64 run = in.number(3 * changes_left + 2)) {
    const u32 position = in.small(kMaxIndex);
    const u32 lane = in.small(kMaxIndex);
    changes_left -= run / 3;
    for (u32 i = 0; i < run / 3 && in.ok(); ++i) {
      const Checksum checksum{run % 3 == 2 ? in.fixed(Checksum::kSize) : run % 3};
      in.require(kind_of(checksum) == run % 3);
      update.changes.push_back({position, lane + i, checksum});
    }
  }
  if ((flags & kMovesFlag) != 0 && in.require(update.direct)) {
    // Each change has up to two locations.
    update.moves.resize(in.number(2 * update.changes.size()));
    for (MovedSegment& move : update.moves) {
      move.id = MemberId(in.small(kMaxMemberIds - 1));
      move.segment = SegmentNumber(in.number(kUnknownPlace.value));
      move.place = SegmentPlace(in.small(kUnknownPlace.value));
    }
  }
  if ((flags & kSettlesFlag) != 0) {
    update.settled_through = in.number();
    for (u64 left = in.number(kMaxLoggedBlocks); left > 0 && in.ok(); --left)
      update.settled.emplace_back(in.number());
  }
  return update;
}

// An unreadable block is as good as one that holds no manifest.
Task<> read_blocks(Channel& channel, MemberOffset offset, const Buffer& into, u64 blocks) {
  Transfers transfers;
  for (u64 i = 0; i < blocks; ++i) transfers.read(channel, offset + i * kBlockSize, into.block(i));
  co_await transfers.run();
  for (u64 i = 0; i < blocks; ++i) {
    if (transfers.failed(i)) std::memset(into.block(i), 0, kBlockSize);
  }
}

}  // namespace

void Update::encode(Encoder& out) const {
  out.number((shape != 0 ? kShapeFlag : 0) | (direct ? kDirectFlag : 0) |
             (moves.empty() ? 0 : kMovesFlag) | (settled.empty() ? 0 : kSettlesFlag));
  out.number(stripe.value);
  for (auto first = changes.begin(); first != changes.end();) {
    auto end = first + 1;
    while (end != changes.end() && end->position == first->position &&
           end->lane == end[-1].lane + 1 && kind_of(end->checksum) == kind_of(first->checksum)) {
      ++end;
    }
    out.number(3 * static_cast<u64>(end - first) + kind_of(first->checksum));
    out.number(first->position);
    out.number(first->lane);
    for (; first != end; ++first) {
      if (first->checksum.stored()) out.fixed(first->checksum.value, Checksum::kSize);
    }
  }
  out.number(0);
  if (!moves.empty()) out.number(moves.size());
  for (const MovedSegment& move : moves) {
    out.number(move.id.value);
    out.number(move.segment.value);
    out.number(move.place.value);
  }
  if (settled.empty()) return;
  out.number(settled_through);
  out.number(settled.size());
  for (const ArrayBlock block : settled) out.number(block.value);
}

void LoggedBlock::encode(Encoder& out) const {
  out.number(block.value);
  out.number(serial);
  out.fixed(checksum.value, Checksum::kSize);
}

LoggedBlock LoggedBlock::decode(Decoder& in) {
  LoggedBlock logged;
  logged.block = ArrayBlock(in.number(u64{1} << 50));
  logged.serial = in.number(u64{1} << 62);
  logged.checksum = {in.fixed(Checksum::kSize)};
  in.require(logged.checksum != Checksum::lost());
  return logged;
}

void LoggedBlock::encode_as_item(Encoder& out) const {
  out.number(kLoggedItem);
  encode(out);
}

u64 manifest_blocks(u64 update_bytes, u64 records) {
  return divide_up(kManifestHeaderSize + 2 + records * kMaxRecordSize + update_bytes, kBlockSize);
}

Buffer encode_manifest(u64 journal_id, Sequence sequence, std::span<const JournalRecord> records,
                       ConstBytes updates) {
  Encoder body;
  body.fixed(sequence.value, 6);
  body.number(records.size());
  for (const JournalRecord& record : records) {
    body.number(record.id.value);
    body.number(record.start << 1 | (record.holds_manifest ? 1 : 0));
  }
  body.raw(updates);
  const u64 length = kManifestHashedFrom + 4 + body.bytes().size();
  WEFT_CHECK(length <= kMaxManifestSize);
  Encoder hashed;
  hashed.fixed(length, 4);
  hashed.raw(body.bytes());
  Encoder header;
  header.fixed(journal_id, 8);
  header.fixed(hash(hashed.bytes(), journal_id), 8);

  Buffer bytes = Buffer::zeroed(round_up(length, kBlockSize));
  std::ranges::copy(hashed.bytes(), std::ranges::copy(header.bytes(), bytes.data()).out);
  return bytes;
}

std::optional<Manifest> decode_manifest(u64 journal_id, ConstBytes bytes) {
  const u64 length = stated_length(journal_id, bytes);
  if (length == 0 || length > bytes.size()) return std::nullopt;
  Decoder in(bytes.first(length).subspan(8));
  if (in.fixed(8) != hash(bytes.first(length).subspan(kManifestHashedFrom), journal_id))
    return std::nullopt;
  in.fixed(4);
  Manifest manifest;
  manifest.sequence = Sequence(in.fixed(6));
  manifest.records.resize(in.number(kMaxMemberIds));
  for (JournalRecord& record : manifest.records) {
    record.id = MemberId(in.small(kMaxMemberIds - 1));
    const u64 start = in.number(2 * kMaxJournalBlocks);
    record.start = start >> 1;
    record.holds_manifest = (start & 1) != 0;
  }
  u64 changes_left = kMaxManifestChanges;
  while (in.ok() && !in.done()) {
    if (const u32 flags = in.small(kLoggedItem); flags != kLoggedItem) {
      manifest.updates.push_back(decode_update(in, flags, changes_left));
    } else if (in.require(manifest.logged.size() < kMaxLoggedBlocks)) {
      manifest.logged.push_back(LoggedBlock::decode(in));
    }
  }
  if (!in.ok()) return std::nullopt;
  return manifest;
}

Task<Result<bool>> journal_has_begun(Disk& disk, Areas areas, u64 journal_id) {
  const Buffer first(kBlockSize);
  WEFT_CO_TRY(co_await disk.read(areas.journal(0), first.bytes()));
  co_return Decoder(first.bytes()).fixed(8) == journal_id;
}

Task<u64> scan_journal(Channel& channel, const Areas& areas, u64 journal_id, u64 from,
                       std::function<bool(const u8* contents, u64 block)> is_end,
                       std::function<void(FoundManifest)> found) {
  const Buffer window(kScanBlocks * kBlockSize);
  for (u64 first = from; first < areas.journal_blocks && !channel.failure(); first += kScanBlocks) {
    const u64 count = std::min(kScanBlocks, areas.journal_blocks - first);
    co_await read_blocks(channel, areas.journal(first), window, count);
    for (u64 i = 0; i < count; ++i) {
      if (is_end(window.block(i), first + i)) co_return first + i;
      const u64 blocks =
          divide_up(stated_length(journal_id, {window.block(i), kBlockSize}), kBlockSize);
      if (blocks == 0 || first + i + blocks > areas.journal_blocks) continue;
      const Buffer bytes(blocks * kBlockSize);
      if (i + blocks <= count) {
        std::memcpy(bytes.data(), window.block(i), bytes.size());
      } else {
        co_await read_blocks(channel, areas.journal(first + i), bytes, blocks);
      }
      if (const std::optional<Manifest> manifest = decode_manifest(journal_id, bytes.bytes())) {
        found({manifest->sequence,
               manifest->records,
               {bytes.data(), bytes.data() + stated_length(journal_id, bytes.bytes())}});
      }
    }
  }
  co_return areas.journal_blocks;
}

}  // namespace weft
