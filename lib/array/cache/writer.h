// Takes clients' writes and zeros into the cache. From there they are Writeback's.
#pragma once

#include "lib/array/cache/free_space.h"
#include "lib/array/cache/reader.h"
#include "lib/array/cache/writeback.h"

namespace weft {

class Writer {
 public:
  Writer(Volume& volume, Cache& cache, Reader& reader, Writeback& writeback, FreeSpace& free_space)
      : volume_(volume),
        cache_(cache),
        reader_(reader),
        writeback_(writeback),
        free_space_(free_space) {}

  // Whole sectors. Null contents are zeros. They then outlive the process, though not the boot.
  Task<Status> write(ArrayOffset offset, u64 length, const u8* contents);
  // The same for zeros, of which many bypass the cache.
  Task<Status> zero(ArrayOffset offset, u64 length);
  // Makes these blocks durable, several stripes at a time.
  Task<Status> store(Blocks blocks);

 private:
  Task<> write_blocks(Blocks blocks, const u8* contents);
  Task<Status> patch_block(ArrayOffset offset, u64 length, const u8* contents);
  Task<Result<StripeLock>> read_under_lock(Blocks block, u8* into);
  Task<Status> trim(Blocks blocks);

  Volume& volume_;
  Cache& cache_;
  Reader& reader_;
  Writeback& writeback_;
  FreeSpace& free_space_;
  Semaphore trims_{512};  // Stripes that all trims together have under way.
};

}  // namespace weft
