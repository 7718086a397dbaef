// Reads whole blocks: from the cache, else from the members, going round those that are slow.
#pragma once

#include <array>
#include <memory>

#include "lib/array/cache/cache.h"
#include "lib/array/volume/volume.h"

namespace weft {

class Reader {
 public:
  Reader(Volume& volume, Cache& cache) : volume_(volume), cache_(cache) {}
  // Must finish before it is destroyed.
  Task<> stop() { return background_.join(); }

  // `into` is block-aligned. What cannot be computed comes back poisoned.
  Task<Status> read(Blocks blocks, u8* into);
  // The same for blocks of a locked stripe. kSuspended if the array was suspended.
  Task<Status> read_locked(const StripeLock& lock, Blocks blocks, u8* into, bool keep = false,
                           const Bits& late_strips = {});

 private:
  struct Race;
  struct Stream {
    ArrayBlock next;   // Where its next read is expected.
    ArrayBlock ahead;  // How far it has been read ahead.
    u64 length = 0;
  };

  bool copy_cached(Blocks blocks, u8* into);
  Task<Status> read_stripes(Blocks blocks, u8* into, bool keep);
  Task<Status> read_hedged(StripeLock lock, Blocks blocks, u8* into, bool keep);
  Task<> run_attempt(std::shared_ptr<Race> race, Bits late_strips);
  void judge_members();
  void read_ahead(Blocks blocks);
  Task<> prefetch(Blocks blocks);
  Task<> sample_latency(MemberId id);

  Volume& volume_;
  Cache& cache_;
  Group background_;
  Instant judged_at_ = Instant::min();
  Instant sampled_at_{};
  Duration usual_latency_{};
  bool hedging_ = false;
  std::array<Stream, 8> streams_{};
  size_t next_stream_ = 0;
  std::vector<Blocks> prefetching_;
  u64 prefetching_blocks_ = 0;
  Signal prefetched_;
};

}  // namespace weft
