// Notices clients that read in order, and loads what they will want next into the cache.
#pragma once

#include <array>
#include <map>

#include "lib/array/cache/cache.h"
#include "lib/array/volume/volume.h"

namespace weft {

class ReadAhead {
 public:
  ReadAhead(Volume& volume, Cache& cache) : volume_(volume), cache_(cache) {}
  // Must finish before it is destroyed.
  Task<> stop() { return loads_.join(); }

  // Call for each read of a client. Returns whether it belongs to a stream.
  bool note_read(Blocks blocks);
  [[nodiscard]] bool is_loading(Blocks blocks) const;

  Signal loaded;

 private:
  struct Stream {
    ArrayBlock next;   // Where its next read is expected.
    ArrayBlock ahead;  // How far it has been read ahead.
    u64 length = 0;
    Instant used_at{};
  };

  [[nodiscard]] static bool is_active(const Stream& stream, Instant time);
  [[nodiscard]] u64 budget() const;
  void advance(Stream& stream);
  Task<> load(Blocks blocks);
  Task<> load_locked(const StripeLock& lock, Blocks blocks);

  Volume& volume_;
  Cache& cache_;
  Group loads_;
  std::array<Stream, 32> streams_{};
  std::map<ArrayBlock, ArrayBlock> loading_;  // From first to end. They do not overlap.
  u64 loading_blocks_ = 0;
};

}  // namespace weft
