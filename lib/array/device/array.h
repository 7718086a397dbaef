// Activates and stops an array: assembles its members, recovers the volume, and sets the cache and
// the block device on top. The cache and the device outlast a suspension.
#pragma once

#include <memory>

#include "lib/array/device/array_device.h"

namespace weft {

// What an activation found besides the members that it opened.
struct OtherDisks {
  std::vector<Candidate> stale;  // Members that are out of date.
  bool saw_copies = false;
};

class Array {
 public:
  Array(Volume& volume, LastingMemory& memory);

  // The first time, or after a suspension. On an error the array is suspended, and `disks` holds
  // those that are worth trying again.
  Task<Result<OtherDisks>> activate(std::vector<DiskPtr>& disks, ArrayChoice choice, Mode mode,
                                    bool force);
  // Closes the members of a suspended array, and returns those that have not failed.
  Task<std::vector<DiskPtr>> release();
  // Must finish before an array is destroyed.
  Task<Status> close();
  Task<Status> configure(Settings settings);

  [[nodiscard]] bool has_cache_of(u64 cache_size) const;
  ArrayDevice& device() { return device_; }
  [[nodiscard]] bool lost_unflushed_writes() const { return lost_unflushed_writes_; }
  [[nodiscard]] u64 dirty_bytes() const { return layer_ ? layer_->cache.dirty() * kBlockSize : 0; }

 private:
  Status attach_memory(const Assembly& assembly, bool force);
  Task<Status> activate_volume(Assembly& assembly, Mode mode, bool force);
  void note_published();
  void start_cache();
  Status start_first_cache();
  Task<Status> take_up_logged_blocks(bool force);
  Task<Status> resize_cache(u32 frames);

  Volume& volume_;
  DirtyLog log_;
  std::unique_ptr<CacheLayer> layer_;  // From the first activation on.
  ArrayDevice device_;
  bool lost_unflushed_writes_ = false;
};

}  // namespace weft
