// A member's label, which is also its checkpoint.
//
// There are two pairs of copies, each with one copy at either end. A write goes to the pair that
// does not hold the newest label, so that a torn write leaves the one before it.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "lib/base/codec.h"
#include "lib/runtime/buffer.h"
#include "lib/store/areas.h"
#include "lib/store/channel.h"
#include "lib/store/placement.h"

namespace weft {

inline constexpr u32 kFormatVersion = 2;  // The newest.

// What the rest of a label leaves for the state.
inline constexpr u64 most_state_bytes(u32 version) {
  return kMaxLabelSize - (version == 1 ? 256 : 56 * kKiB);
}

struct Uuid {
  static Uuid random();
  static Uuid decode(Decoder& in);
  void encode(Encoder& out) const;
  [[nodiscard]] std::string text() const;
  auto operator<=>(const Uuid&) const = default;

  u64 high = 0;
  u64 low = 0;
};

// Immutable. One that equals the last one made shares its memory, so the labels of all members,
// which are written together, hold one copy of the state between them.
class SharedBytes {
 public:
  SharedBytes() = default;
  SharedBytes(const std::vector<u8>& bytes);  // NOLINT(google-explicit-constructor)
  // NOLINTNEXTLINE(google-explicit-constructor)
  operator ConstBytes() const { return bytes_ ? ConstBytes(*bytes_) : ConstBytes(); }

 private:
  std::shared_ptr<const std::vector<u8>> bytes_;
};

struct Label {
  Uuid array{};
  Uuid member{};
  u64 serial = 0;  // Counts this member's label writes; its parity picks the pair.
  Areas areas{};
  Sequence applied;  // The table holds everything before it, and the blocks are in place.
  Pointer root{};
  SharedBytes state{};  // The array's own, alike on all members.
  u32 version = 1;
  SavedPlacement placement{};
};

struct FoundLabel {
  Label label;
  u32 good_copies = 0;
  bool at_front = false;  // Whether any of them is.
};

// Padded to whole blocks.
Buffer encode_label(const Label& label);
// From the first block, which is not verified. Errors as for decode_label().
Result<size_t> stated_length(ConstBytes bytes);
// Safe on any input. kNotFound if it is no label, kCorrupt, or kUnsupported if it is too new.
Result<Label> decode_label(ConstBytes bytes);

// These two take their buffers from a budget, so they may be called for all members at once.
//
// The newest copy that verifies. Errors as for decode_label(), or the disk's.
Task<Result<FoundLabel>> read_label(Disk& disk);
// Writes one pair and flushes.
Task<> write_label(Channel& channel, const Label& label);
// Zeroes the copies that are there, or cannot be read. What has taken the place of one stays.
Task<Status> erase_labels(Disk& disk);

}  // namespace weft
