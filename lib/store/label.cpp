#include "lib/store/label.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "lib/base/hash.h"

namespace weft {
namespace {

// magic | hash of all that follows | length of the whole | version | features | body
constexpr std::array<u8, 8> kMagic{'W', 'E', 'F', 'T', 'R', 'A', 'I', 'D'};
constexpr size_t kHashedFrom = 16;
constexpr size_t kHeaderSize = 32;
// A feature that an older build cannot safely ignore takes a bit here.
constexpr u64 kKnownFeatures = 0;

// From format 2 on, the first sector ends like a protective MBR, so that mkfs, pvcreate and mdadm
// see that the disk is in use. Its one partition is of a type that no system makes a device for.
constexpr size_t kPartitionAt = 446;
constexpr std::array<u8, 16> kProtectivePartition{0, 0, 2, 0, 0xee, 0xff, 0xff, 0xff,
                                                  1, 0, 0, 0, 0xff, 0xff, 0xff, 0xff};

void encode_protective_mbr(Encoder& body) {
  std::array<u8, kSectorSize> sector{};
  std::ranges::copy(kProtectivePartition, sector.begin() + kPartitionAt);
  sector[kSectorSize - 2] = 0x55;
  sector[kSectorSize - 1] = 0xaa;
  body.raw(std::span(sector).subspan(kHeaderSize + body.bytes().size()));
}

Error no_label() { return fail(Errc::kNotFound, "it holds no Weft label"); }
Error damaged() { return fail(Errc::kCorrupt, "its Weft label is damaged"); }

// A member that hangs keeps its share, so there is room for several with the largest of labels.
Semaphore& label_memory() {
  thread_local Semaphore budget(8 * kMiB);
  return budget;
}

struct LabelCopy {
  Buffer bytes{kBlockSize};
  Status status;

  // The size of the buffer that it needs, going by its first block.
  [[nodiscard]] size_t whole_size() const {
    const Result<size_t> length = status ? stated_length(bytes.bytes()) : status.error();
    return length ? round_up(*length, kBlockSize) : kBlockSize;
  }
};

Task<> read_copy(Disk& disk, u32 index, LabelCopy& copy) {
  copy.status = co_await disk.read(label_offset(disk.size(), index), copy.bytes.bytes());
}

Task<std::vector<Result<Label>>> read_copies(Disk& disk) {
  std::vector<LabelCopy> copies(kLabelCopies);
  Group reads;
  for (u32 i = 0; i < kLabelCopies; ++i) reads.spawn(read_copy(disk, i, copies[i]));
  co_await reads.join();

  u64 size = 0;
  for (const LabelCopy& copy : copies) size += copy.whole_size();
  Permit memory;
  if (size > kLabelCopies * kBlockSize) memory = co_await label_memory().acquire(size);
  for (u32 i = 0; i < kLabelCopies; ++i) {
    if (copies[i].whole_size() == kBlockSize) continue;
    copies[i].bytes = Buffer(copies[i].whole_size());
    reads.spawn(read_copy(disk, i, copies[i]));
  }
  co_await reads.join();

  std::vector<Result<Label>> labels;
  labels.reserve(kLabelCopies);
  for (const auto& [bytes, status] : copies)
    labels.push_back(status ? decode_label(bytes.bytes()) : status.error());
  co_return labels;
}

Task<> write_pair(Channel& channel, const Label& label) {
  const Permit memory = co_await label_memory().acquire(ConstBytes(label.state).size());
  const Buffer bytes = encode_label(label);
  Group writes;
  for (auto copy = static_cast<u32>(label.serial % 2); copy < kLabelCopies; copy += 2) {
    writes.spawn(channel.write(label_offset(channel.disk()->size(), copy), bytes.bytes()));
  }
  co_await writes.join();
}

}  // namespace

Result<size_t> stated_length(ConstBytes bytes) {
  Decoder in(bytes);
  if (!std::ranges::equal(in.raw(kMagic.size()), kMagic)) return no_label();
  in.fixed(8);
  const u64 length = in.fixed(4);
  if (length < kHeaderSize || length > kMaxLabelSize) return damaged();
  return length;
}

SharedBytes::SharedBytes(const std::vector<u8>& bytes) {
  thread_local std::weak_ptr<const std::vector<u8>> last;
  bytes_ = last.lock();
  if (bytes_ && *bytes_ == bytes) return;
  bytes_ = std::make_shared<const std::vector<u8>>(bytes);
  last = bytes_;
}

Uuid Uuid::random() {
  const u64 high = Loop::current().random();
  const u64 low = Loop::current().random();
  return {(high & ~u64{0xf000}) | 0x4000, low >> 2 | u64{1} << 63};
}

Uuid Uuid::decode(Decoder& in) {
  const u64 high = in.fixed(8);
  return {high, in.fixed(8)};
}

void Uuid::encode(Encoder& out) const {
  out.fixed(high, 8);
  out.fixed(low, 8);
}

std::string Uuid::text() const {
  return fmt::format("{:08x}-{:04x}-{:04x}-{:04x}-{:012x}", high >> 32, high >> 16 & 0xffff,
                     high & 0xffff, low >> 48, low << 16 >> 16);
}

Buffer encode_label(const Label& label) {
  WEFT_CHECK(label.version >= 2 || !label.areas.segmented());
  Encoder body;
  label.array.encode(body);
  label.member.encode(body);
  for (const u64 number : {label.serial, label.areas.table_blocks, label.areas.journal_blocks,
                           label.areas.data_blocks, label.applied.value}) {
    body.number(number);
  }
  std::array<u8, Pointer::kSize> root{};
  label.root.store(root.data());
  body.raw(root);
  if (label.version >= 2) encode_protective_mbr(body);
  body.blob(label.state);
  if (label.version >= 2) {
    label.areas.encode_segments(body);
    label.placement.encode(body, label.areas);
  }

  const size_t length = kHeaderSize + body.bytes().size();
  WEFT_CHECK(length <= kMaxLabelSize);
  Encoder hashed;
  hashed.fixed(length, 4);
  hashed.fixed(label.version, 4);
  hashed.fixed(kKnownFeatures, 8);
  hashed.raw(body.bytes());
  Encoder whole;
  whole.raw(kMagic);
  whole.fixed(hash(hashed.bytes()), 8);
  whole.raw(hashed.bytes());

  Buffer bytes = Buffer::zeroed(round_up(length, kBlockSize));
  std::memcpy(bytes.data(), whole.bytes().data(), length);
  return bytes;
}

Result<Label> decode_label(ConstBytes bytes) {
  const Result<size_t> length = stated_length(bytes);
  WEFT_TRY(length);
  if (*length > bytes.size()) return damaged();
  Decoder in(bytes.first(*length).subspan(kMagic.size()));
  if (in.fixed(8) != hash(bytes.first(*length).subspan(kHashedFrom))) return damaged();
  in.fixed(4);
  const u64 version = in.fixed(4);
  const u64 features = in.fixed(8);
  if (version > kFormatVersion) {
    return fail(Errc::kUnsupported,
                "it has format version {}, and this Weft reads up to {}; install a newer Weft",
                version, kFormatVersion);
  }
  if ((features & ~kKnownFeatures) != 0) {
    return fail(Errc::kUnsupported,
                "it uses format features {:#x}, which this Weft lacks; install a newer Weft",
                features & ~kKnownFeatures);
  }

  constexpr u64 kMaxBlocks = kMaxMemberSize / kBlockSize;
  Label label;
  label.version = static_cast<u32>(version);
  label.array = Uuid::decode(in);
  label.member = Uuid::decode(in);
  label.serial = in.number();
  label.areas.table_blocks = in.number(kMaxBlocks);
  label.areas.journal_blocks = in.number(kMaxJournalBlocks);
  label.areas.data_blocks = in.number(kMaxBlocks);
  label.applied = Sequence(in.number(kMaxSequence));
  const ConstBytes root = in.raw(Pointer::kSize);
  if (version >= 2) in.raw(kSectorSize - (*length - in.rest().size()));
  const ConstBytes state = in.blob();
  if (version >= 2) label.areas.decode_segments(in);
  if (version >= 2 && in.ok()) label.placement = SavedPlacement::decode(in, label.areas);
  if (!in.ok() || version == 0) return damaged();
  label.root = Pointer::load(root.data());
  label.state = std::vector<u8>(state.begin(), state.end());
  const Areas& areas = label.areas;
  if ((!areas.segmented() && areas.table_blocks < table_blocks_for(areas.data_blocks)) ||
      label.root.page.sequence >= label.applied) {
    return damaged();
  }
  return label;
}

Task<Result<FoundLabel>> read_label(Disk& disk) {
  if (disk.size() < 2 * kLabelZone) co_return no_label();
  std::vector<Result<Label>> copies = co_await read_copies(disk);

  FoundLabel found;
  Error error = no_label();
  for (u32 index = 0; index < kLabelCopies; ++index) {
    Result<Label>& copy = copies[index];
    if (!copy) {
      // An older copy beside a newer format must not be used.
      if (copy.error().code == Errc::kUnsupported) co_return copy.error();
      if (copy.error().code != Errc::kNotFound) error = copy.error();
    } else if (found.good_copies == 0 || copy->member == found.label.member) {
      if (found.good_copies == 0 || copy->serial > found.label.serial)
        found.label = std::move(*copy);
      ++found.good_copies;
      if (index < 2) found.at_front = true;
    }
  }
  if (found.good_copies == 0) co_return error;
  co_return found;
}

Task<> write_label(Channel& channel, const Label& label) {
  co_await write_pair(channel, label);
  co_await channel.flush();
}

Task<Status> erase_labels(Disk& disk) {
  if (disk.size() < 2 * kLabelZone) co_return Status();
  for (u32 index = 0; index < kLabelCopies; ++index) {
    LabelCopy copy;
    co_await read_copy(disk, index, copy);
    if (copy.status && !std::ranges::equal(copy.bytes.bytes().first(kMagic.size()), kMagic))
      continue;
    const ConstBytes zeros(zero_block(), kBlockSize);
    WEFT_CO_TRY(co_await disk.write(label_offset(disk.size(), index), zeros));
  }
  co_return co_await disk.flush();
}

}  // namespace weft
