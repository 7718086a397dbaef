// The clients' blocks that are durable in the journal alone, without their parity. It does no I/O.
//
// On hard disks, a flush of a few blocks would wait for their stripes to be read before it waited
// for the journal. So a batch *logs* just their contents, on each holder of its manifest. They stay
// dirty in the cache, and the update that later stores them *settles* them.
//
// 1. A block is logged only while no store has taken its contents. So the store that does take them
//    begins later, and a serial number tells it from one that was under way.
// 2. It is settled in the same batch as it is stored or trimmed, so recovery never brings it back
//    over something newer.
// 3. A checkpoint empties the journal. It first *carries* the blocks that are not settled to every
//    member, in the half of their log areas that the labels do not lead to.
#pragma once

#include <map>
#include <vector>

#include "lib/array/state/shape.h"
#include "lib/store/manifest.h"

namespace weft {

class IntentLog {
 public:
  struct Intent {
    LoggedBlock logged;
    Buffer contents;
    bool durable = false;
  };

  [[nodiscard]] size_t size() const { return intents_.size(); }
  // Of the last block that was added.
  [[nodiscard]] u64 serial() const { return serial_; }
  // Each block once.
  [[nodiscard]] std::vector<ArrayBlock> blocks_within(Blocks blocks) const;
  // The newest durable one of each block.
  [[nodiscard]] std::vector<const Intent*> durable() const;

  // It stays until it is settled, or a newer one of its block is durable.
  const Intent& add(ArrayBlock block, Checksum checksum, const u8* contents);
  void note_durable(LoggedBlock logged);
  void settle(const Update& update);

  // For recovery.
  void clear() { intents_.clear(); }
  void restore(const LoggedBlock& logged, Buffer contents);

 private:
  void drop_through(ArrayBlock block, u64 serial);

  std::map<std::pair<ArrayBlock, u64>, Intent> intents_;  // By block, then serial number.
  u64 serial_ = 0;
};

}  // namespace weft
