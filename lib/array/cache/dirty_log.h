// The cache's memory, laid out so that the next process finds the dirty blocks in it.
//
// 1. A frame counts only while its record's seal is right. The seal is stored last and cleared
//    first, and a sealed frame is never written to, so a kill cannot tear what was acknowledged.
// 2. Of two sealed frames for one block, the later sequence number wins.
// 3. The memory is bound to a boot and to the activations that it lists. A new activation is listed
//    before it reaches the labels, so it is never replayed onto members opened elsewhere since.
// 4. Every version begins it with "WFCACHE" and a version byte, the boot, and the array's UUID.
#pragma once

#include <optional>
#include <vector>

#include "lib/array/host.h"
#include "lib/store/label.h"

namespace weft {

class DirtyLog {
 public:
  struct Sealed {
    u32 frame = 0;
    ArrayBlock block;
    Checksum checksum;
  };

  explicit DirtyLog(LastingMemory& memory) : memory_(memory) {}

  static u32 frames_within(u64 bytes);
  // The array that memory of any version is for, going by its first bytes.
  static std::optional<Uuid> array_of(ConstBytes start);

  enum class Left : u8 { kNothing, kUsable, kByAnotherVersion, kByAnotherArray };
  // Takes over what the last process left for this array in this boot, whatever its activation.
  Left resume(const Uuid& array);
  [[nodiscard]] bool holds_writes() const;
  // Starts empty.
  Status format(const Uuid& array, u64 activation, u32 frames);
  void discard();
  // Lists `next` beside `current`; then, once the labels have it, alone.
  void expect_activation(u64 current, u64 next);
  void confirm_activation(u64 activation);
  [[nodiscard]] bool lists(u64 activation) const;
  // Remembers how far the labels have come, so that older ones are known for what they are.
  void note_labels(u64 generation, Sequence tail);
  [[nodiscard]] bool has_seen_newer(u64 generation, Sequence tail) const;

  // Oldest first. Sets `damaged` if the contents of one do not verify.
  std::vector<Sealed> sealed_frames(bool& damaged);
  void seal(u32 frame, ArrayBlock block, Checksum checksum);
  void unseal(u32 frame);

  [[nodiscard]] u32 frames() const { return frames_; }
  [[nodiscard]] u8* contents(u32 frame) const { return contents_ + frame * kBlockSize; }

 private:
  struct Header;
  struct Record;

  void map(u32 frames);

  LastingMemory& memory_;
  Header* header_ = nullptr;
  Record* records_ = nullptr;
  u8* contents_ = nullptr;
  u32 frames_ = 0;
  u64 sequence_ = 0;
};

}  // namespace weft
