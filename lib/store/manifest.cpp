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

u64 kind_of(Checksum checksum) { return std::min<u64>(checksum.value, 2); }

// The length of the manifest that seems to start here, or 0.
u64 stated_length(u64 journal_id, ConstBytes bytes) {
  Decoder in(bytes);
  if (in.fixed(8) != journal_id) return 0;
  in.fixed(8);
  const u64 length = in.fixed(4);
  return length >= kManifestHeaderSize && length <= kMaxManifestSize ? length : 0;
}

Update decode_update(Decoder& in, u64& changes_left) {
  Update update;
  const u32 flags = in.small(3);
  update.shape = flags >> 1;
  update.direct = (flags & 1) != 0;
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
  out.number(shape << 1 | (direct ? 1 : 0));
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
  while (in.ok() && !in.done()) manifest.updates.push_back(decode_update(in, changes_left));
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
