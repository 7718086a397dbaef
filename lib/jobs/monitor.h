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
  void announce_news(const std::optional<JobReport>& job);
  void announce_suspension();
  void announce_start(JobKind kind, std::optional<MemberId> member);
  void announce_end(const JobOutcome& outcome, std::optional<MemberId> member);

  // Bytes a second, lately.
  [[nodiscard]] double job_rate() const { return job_rate_; }

 private:
  void announce_repairs();
  void announce_members();
  void measure(const std::optional<JobReport>& job);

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
  double job_rate_ = 0;
};

}  // namespace weft
