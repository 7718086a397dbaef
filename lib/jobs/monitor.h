// Turns changes in an array's condition into events, each once.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "lib/array/volume/volume.h"

namespace weft {

class Monitor {
 public:
  explicit Monitor(Volume& volume);

  // Call about once a second.
  void announce_news();
  // Likewise. `work_bytes` only grows.
  void measure(const std::optional<JobReport>& job, u64 work_bytes);
  void announce_suspension();
  void announce_start(JobKind kind, std::optional<MemberId> member);
  void announce_end(const JobOutcome& outcome, std::optional<MemberId> member);

  // Fills in how fast it has lately been.
  void add_pace(JobReport& job) const;

 private:
  void announce_repairs();
  void announce_members();

  Volume& volume_;
  Membership& members_;
  bool suspended_ = false;
  Instant troubled_at_{};
  bool spares_left_ = true;
  std::set<MemberId> slow_;
  u64 lost_bytes_ = 0;
  std::map<MemberId, u64> repaired_blocks_;
  Instant lost_told_at_ = Instant::min();
  Instant repairs_told_at_ = Instant::min();
  Instant measured_at_{};
  std::optional<u64> done_bytes_;
  u64 work_bytes_ = 0;
  // In bytes a second. Free space counts as progress, but is no work.
  double progress_rate_ = 0;
  double work_rate_ = 0;
};

}  // namespace weft
