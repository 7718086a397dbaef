// Comes back to the stripes in which a member is known to have a bad block (State::damaged), and
// strikes them off once it reads them all. It stops at the first that is still bad, so a dead disk
// costs little. It also looks again, ever more rarely, where a write that timed out may land late.
#pragma once

#include <map>
#include <optional>

#include "lib/jobs/job.h"

namespace weft {

class Verifier {
 public:
  Verifier(Volume& volume, const bool& stopping)
      : volume_(volume), members_(volume.members()), stopping_(stopping), job_(volume, stopping) {}

  // Until it is stopping.
  Task<> run();
  // Call when bad blocks may have become good.
  void try_soon();
  void forget(MemberId id) { retries_.erase(id); }
  // Its failures so far do not count towards stays_bad().
  void excuse(MemberId id);
  // Whether it is at such a try, or about to be.
  [[nodiscard]] bool is_urgent() const;
  // Whether its repairs have failed for longer than a passing fault would last.
  [[nodiscard]] bool stays_bad(MemberId id) const;

 private:
  struct Backoff {
    Instant due{};
    Duration delay = std::chrono::seconds(1);
    bool urgent = false;
    std::optional<Instant> first_failure{};  // Of those that have followed each other.
    Instant last_failure{};
  };
  struct LateWrites {
    RangeSet ranges;
    Backoff backoff;
  };

  [[nodiscard]] bool can_verify(MemberId id) const;
  Instant schedule();
  Task<> retry(MemberId id);
  Task<> look_for_late_writes(MemberId id);
  // Returns how far it got.
  Task<ArrayBlock> verify(MemberId id, Blocks blocks, const DamageLog::Verification& verification);
  Task<Result<u64>> verify_stripe(u32 shape, Stripe stripe);

  Volume& volume_;
  Membership& members_;
  const bool& stopping_;
  Job job_;
  std::map<MemberId, Backoff> retries_;
  std::map<MemberId, LateWrites> late_;
};

}  // namespace weft
