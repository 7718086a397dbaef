// Takes dirty blocks from the cache to the members, and trims.
//
// A stripe's dirty blocks are collected under its lock, so they reach the journal in the order in
// which they were written. They stay dirty until their batch is durable.
#pragma once

#include "lib/array/cache/cache.h"
#include "lib/array/stripe/retry_timer.h"
#include "lib/array/volume/volume.h"

namespace weft {

class Writeback {
 public:
  Writeback(Volume& volume, Cache& cache);
  // Must finish before it is destroyed.
  Task<> stop();

  // Waits until `count` frames can be taken.
  Task<Status> make_room(size_t count);
  void note_written(Blocks blocks);
  Task<Status> flush();
  // Makes these blocks durable.
  Task<Status> store(Blocks blocks);
  // Makes these blocks durably zero, and then lets go of `turn`.
  Task<Status> trim(Blocks blocks, Permit turn);

 private:
  struct Receipt {
    void sign(Status outcome) {
      if (!status) status = std::move(outcome);
      signed_off.notify_all();
    }
    std::optional<Status> status;
    Signal signed_off;
  };

  Task<> run();
  [[nodiscard]] bool is_ripe() const;
  void launch_due();
  void launch(Blocks blocks);
  void launch_around(ArrayBlock victim);
  Task<> store_picked(Blocks blocks);
  Task<> store_and_tell(Blocks blocks, std::shared_ptr<Receipt> receipt);
  // Signs `receipt` as soon as the last stripe is durable.
  Task<Status> for_stripes(Blocks blocks, bool trim, Receipt* receipt = nullptr);
  Task<Status> store_stripe(const StripeLock& lock, Blocks blocks, bool trim, Receipt* receipt,
                            RetryTimer& retries);

  Volume& volume_;
  Cache& cache_;
  Group runner_;
  Group stores_;
  Semaphore room_line_;
  Signal work_;
  std::vector<Blocks> ripe_;  // Stripes that are dirty throughout.
  u64 ripe_blocks_ = 0;
  u64 load_ = 0;  // Of the stores under way.
  u64 due_round_ = 0;
  u64 aged_round_ = 0;
  bool awake_ = false;  // The runner has a timer set.
  bool draining_ = false;
  bool starved_ = false;
  bool stopping_ = false;
  u64 failures_ = 0;
  Error last_failure_;
  Instant retry_at_{};
};

}  // namespace weft
