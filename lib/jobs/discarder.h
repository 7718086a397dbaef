// Gives trimmed space back to the members, in the background.
//
// Trims gather for some seconds. A pass then makes sure that a checkpoint holds them, and goes
// through their stripes a step at a time. The ranges only say where to look, and may hold too much:
// the entries decide, as free_runs.h explains. Nothing here is stored, so a crash forgets it.
#pragma once

#include <map>

#include "lib/array/device/array_device.h"
#include "lib/jobs/free_runs.h"

namespace weft {

class Discarder {
 public:
  Discarder(Volume& volume, ArrayDevice& device);

  // Gives back what is pending, for two seconds at most. Must finish before it is destroyed.
  Task<> stop();

 private:
  struct Trims {
    static constexpr size_t kMostRanges = 4096;

    void add(Range range, Sequence set_after);
    void add(const Trims& other);

    RangeSet ranges{kMostRanges};
    Sequence after{kMaxSequence};  // Their entries have higher sequence numbers.
  };
  struct Refusals {
    u32 in_a_row = 0;
    Instant left_alone_until{};
  };

  Task<> run();
  Task<> rest(Duration duration);
  [[nodiscard]] bool is_wanted() const;
  [[nodiscard]] bool is_asked(MemberId id) const;
  [[nodiscard]] bool all_in_sync() const;
  [[nodiscard]] bool may_go_on() const;
  Task<> pass();
  Task<Result<Sequence>> checkpoint();
  // Each returns the block that it has reached.
  Task<ArrayBlock> paced_step(Blocks blocks, Sequence after, Sequence saved);
  Task<ArrayBlock> step(Blocks blocks, Sequence after, Sequence saved);
  Task<> send(MemberId id, RangeSet runs);

  Volume& volume_;
  ArrayDevice& device_;
  Trims pending_;
  Trims owed_;  // To members that were out, behind or unwell.
  std::map<MemberId, Refusals> refusals_;
  u64 step_bytes_;  // For each member.
  Instant stop_at_ = Instant::max();
  bool stopping_ = false;
  Signal stop_asked_;
  Group running_;
};

}  // namespace weft
