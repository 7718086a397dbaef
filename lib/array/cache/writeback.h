// Takes dirty blocks from the cache to the members, and trims.
//
// A stripe's dirty blocks are collected under its lock, so they reach the journal in the order in
// which they were written. They stay dirty until their batch is durable.
#pragma once

#include "lib/array/cache/cache.h"
#include "lib/array/cache/write_streams.h"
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
  // Stores all that is dirty now.
  Task<Status> flush();
  // Stores these blocks.
  Task<Status> store(Blocks blocks);
  // Makes these blocks durable in the intent log, if few are dirty and that is quicker than storing
  // them. Returns whether it has.
  Task<bool> try_log(Blocks blocks);
  // Makes these blocks durably zero, and then lets go of `turn`.
  Task<Status> trim(Blocks blocks, Permit turn);

 private:
  enum class Action : u8 { kStore, kStream, kTrim };
  struct Completion {
    void finish(Status outcome) {
      if (!status) status = std::move(outcome);
      finished.notify_all();
    }
    std::optional<Status> status;
    Signal finished;
  };

  Task<> run();
  [[nodiscard]] bool has_full_stripes() const;  // Enough of them for a batch.
  void launch_due();
  void launch(Blocks blocks);
  void launch_around(ArrayBlock victim);
  [[nodiscard]] bool is_stream(Blocks blocks) const;
  Task<> store_picked(Blocks blocks, bool stream);
  Task<> store_and_tell(Blocks blocks, std::shared_ptr<Completion> completion);
  // Finishes `completion` as soon as the last stripe is durable.
  Task<Status> for_stripes(Blocks blocks, Action action, Completion* completion = nullptr);
  Task<Status> store_stripe(const StripeLock& lock, Blocks blocks, Action action,
                            Completion* completion, RetryTimer& retries);
  [[nodiscard]] u64 stream_blocks(const Shape& shape) const;
  [[nodiscard]] std::optional<std::vector<Frame*>> frames_to_log(Blocks blocks) const;
  void drop_clean(Blocks blocks);

  Volume& volume_;
  Cache& cache_;
  Group runner_;
  Group stores_;
  Group table_writer_;
  Semaphore room_line_;
  Semaphore logging_;
  WriteStreams streams_;
  Signal work_;
  std::vector<Blocks> full_stripes_;  // Stripes that are dirty throughout.
  u64 full_blocks_ = 0;
  u64 load_ = 0;  // Of the stores under way.
  std::optional<Journal::Hurry> at_most_load_;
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
