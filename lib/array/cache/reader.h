// Reads whole blocks: from the cache, else from the members, going round those that are slow.
#pragma once

#include <memory>

#include "lib/array/cache/read_ahead.h"

namespace weft {

class Reader {
 public:
  Reader(Volume& volume, Cache& cache) : volume_(volume), cache_(cache), ahead_(volume, cache) {}
  // Must finish before it is destroyed.
  Task<> stop();

  // `into` is block-aligned. What cannot be computed comes back poisoned.
  Task<Status> read(Blocks blocks, u8* into);
  // The same for blocks of a locked stripe. kSuspended if the array was suspended.
  Task<Status> read_locked(const StripeLock& lock, Blocks blocks, u8* into, bool keep = false,
                           const Bits& late_strips = {});

 private:
  struct Race;

  bool copy_cached(Blocks blocks, u8* into, bool consume = false);
  Task<> await_read_ahead(Blocks blocks);
  [[nodiscard]] Duration hedge_delay() const;
  Task<Status> read_stripes(Blocks blocks, u8* into, bool keep);
  Task<Status> read_hedged(StripeLock lock, Blocks blocks, u8* into, bool keep);
  Task<> run_attempt(std::shared_ptr<Race> race, Bits late_strips);
  void judge_members();
  Task<> sample_latency(MemberId id);

  Volume& volume_;
  Cache& cache_;
  ReadAhead ahead_;
  Group background_;
  Instant judged_at_ = Instant::min();
  Instant sampled_at_{};
  Duration usual_latency_{};
  bool hedging_ = false;
};

}  // namespace weft
