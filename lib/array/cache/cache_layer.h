// The cache and all that works on it. It is made anew when the cache changes size.
#pragma once

#include "lib/array/cache/writer.h"

namespace weft {

struct CacheLayer {
  // Takes up the dirty blocks in `log`, and sets `damaged` if some do not verify.
  CacheLayer(Volume& volume, DirtyLog& log, bool& damaged)
      : cache(log, volume.state().all_blocks().end, damaged),
        reader(volume, cache),
        writeback(volume, cache),
        free_space(volume, cache),
        writer(volume, cache, reader, writeback, free_space) {}

  // Must finish before it is destroyed.
  Task<> stop() {
    co_await writeback.stop();
    co_await reader.stop();
  }

  Cache cache;
  Reader reader;
  Writeback writeback;
  FreeSpace free_space;
  Writer writer;
};

}  // namespace weft
