#include "lib/array/cache/dirty_log.h"

#include <algorithm>
#include <array>
#include <atomic>

#include "lib/base/hash.h"

namespace weft {
namespace {

constexpr u64 kMagic = 0x3145484341434657;  // "WFCACHE1"
constexpr u64 kRecordSize = 32;
constexpr u64 kIndexBytesPerFrame = 96;  // The cache's own, in ordinary memory.

u64 records_size(u64 frames) { return round_up(frames * kRecordSize, kBlockSize); }
u64 size_for(u64 frames) { return kBlockSize + records_size(frames) + frames * kBlockSize; }

// The process may die between any two stores, so the compiler must keep them in order.
void store_in_order(u64& word, u64 value) {
  std::atomic_signal_fence(std::memory_order_seq_cst);
  std::atomic_ref(word).store(value, std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

}  // namespace

struct DirtyLog::Header {
  u64 magic{};
  u64 boot;
  Uuid array;
  u64 frames;
  u64 generation{};
  u64 tail{};
  std::array<u64, 64> activations{};
};

struct DirtyLog::Record {
  u64 block;
  u64 sequence;
  u64 checksum;
  u64 seal;

  [[nodiscard]] u64 right_seal() const {
    return hash({reinterpret_cast<const u8*>(this), offsetof(Record, seal)}) | 1;
  }
};

u32 DirtyLog::frames_within(u64 bytes) {
  return static_cast<u32>(
      std::clamp<u64>(bytes / (kBlockSize + kRecordSize + kIndexBytesPerFrame), 8, 1U << 30));
}

std::optional<Uuid> DirtyLog::array_of(ConstBytes start) {
  Decoder in(start);
  in.require(in.fixed(8) << 8 == kMagic << 8);
  in.fixed(8);
  const Uuid array = Uuid::decode(in);
  return in.ok() ? std::optional(array) : std::nullopt;
}

void DirtyLog::map(u32 frames) {
  static_assert(sizeof(Record) == kRecordSize && sizeof(Header) <= kBlockSize);
  u8* base = memory_.bytes().data();
  header_ = reinterpret_cast<Header*>(base);
  records_ = reinterpret_cast<Record*>(base + kBlockSize);
  contents_ = base + kBlockSize + records_size(frames);
  frames_ = frames;
}

DirtyLog::Left DirtyLog::resume(const Uuid& array) {
  const Bytes bytes = memory_.bytes();
  if (bytes.size() < kBlockSize) return Left::kNothing;
  const auto* header = reinterpret_cast<const Header*>(bytes.data());
  if (header->magic << 8 != kMagic << 8 || header->boot != memory_.boot()) return Left::kNothing;
  const bool ours = header->array == array;
  if (header->magic != kMagic) return ours ? Left::kByAnotherVersion : Left::kNothing;
  if (header->frames > bytes.size() / kBlockSize || size_for(header->frames) != bytes.size())
    return Left::kNothing;
  map(static_cast<u32>(header->frames));
  if (ours) return Left::kUsable;
  const bool needed = holds_writes();
  frames_ = 0;
  header_ = nullptr;
  return needed ? Left::kByAnotherArray : Left::kNothing;
}

bool DirtyLog::holds_writes() const {
  return std::any_of(records_, records_ + frames_, [](const Record& one) { return one.seal != 0; });
}

Status DirtyLog::format(const Uuid& array, u64 activation, u32 frames) {
  frames_ = 0;
  header_ = nullptr;
  WEFT_TRY(memory_.reset(size_for(frames)));
  map(frames);
  *header_ = {.boot = memory_.boot(), .array = array, .frames = frames};
  header_->activations.fill(activation);
  store_in_order(header_->magic, kMagic);
  return {};
}

void DirtyLog::discard() {
  frames_ = 0;
  header_ = nullptr;
  (void)memory_.reset(0);  // What stays behind is bound to an activation that has ended.
}

void DirtyLog::expect_activation(u64 current, u64 next) {
  // The first place keeps `current`; the others keep the latest attempts, which may have reached
  // some labels.
  auto& activations = header_->activations;
  for (size_t i = activations.size() - 1; i > 1; --i)
    store_in_order(activations.at(i), activations.at(i - 1));
  const u64 first = activations[0];
  store_in_order(activations[0], current);
  store_in_order(activations[1], next);
  if (first != current) store_in_order(activations.back(), first);
}

void DirtyLog::confirm_activation(u64 activation) {
  for (u64& listed : header_->activations) store_in_order(listed, activation);
}

bool DirtyLog::lists(u64 activation) const {
  return std::ranges::count(header_->activations, activation) > 0;
}

void DirtyLog::note_labels(u64 generation, Sequence tail) {
  store_in_order(header_->generation, generation);
  store_in_order(header_->tail, tail.value);
}

bool DirtyLog::has_seen_newer(u64 generation, Sequence tail) const {
  return generation < header_->generation || tail.value < header_->tail;
}

std::vector<DirtyLog::Sealed> DirtyLog::sealed_frames(bool& damaged) {
  std::vector<Sealed> sealed;
  for (u32 frame = 0; frame < frames_; ++frame) {
    const Record& record = records_[frame];
    if (record.seal == 0) continue;
    if (record.seal != record.right_seal() ||
        Checksum::of(contents(frame)).value != record.checksum) {
      damaged = true;
      unseal(frame);
      continue;
    }
    sealed.push_back({frame, ArrayBlock(record.block), {record.checksum}});
    sequence_ = std::max(sequence_, record.sequence);
  }
  std::ranges::sort(sealed, {}, [&](const Sealed& one) { return records_[one.frame].sequence; });
  return sealed;
}

void DirtyLog::seal(u32 frame, ArrayBlock block, Checksum checksum) {
  Record& record = records_[frame];
  record = {block.value, ++sequence_, checksum.value, 0};
  store_in_order(record.seal, record.right_seal());
}

void DirtyLog::unseal(u32 frame) { store_in_order(records_[frame].seal, 0); }

}  // namespace weft
