// Looks at every member once a second, idle or not. It notices those that have gone, probes those
// that nothing reads, and marks as failing those that the FaultDetector blames.
#pragma once

#include <map>

#include "lib/jobs/fault_detector.h"
#include "lib/jobs/verifier.h"

namespace weft {

class MemberWatch {
 public:
  MemberWatch(Volume& volume, Verifier& verifier, const bool& stopping)
      : volume_(volume), members_(volume.members()), verifier_(verifier), stopping_(stopping) {}

  // Until it is stopping.
  Task<> run();
  // Reads from it at the next look, even if that wakes it.
  void probe_soon(MemberId id) { watched_[id].doubted = true; }
  // Forgets its errors and its slowness.
  void forget(MemberId id);
  // Adds what the labels do not know. The members must be in the order of their ids.
  void annotate(Report& report) const;

 private:
  struct Watched {
    const Member* member = nullptr;  // Only to tell when it has been opened anew.
    u64 reads = 0;
    u64 read_errors = 0;
    Instant read_at{};
    bool doubted = false;
    bool probing = false;
    std::optional<Instant> failing_reads_since{};
    bool told_unreadable = false;
  };

  void look(Duration elapsed);
  Observation observe(MemberId id, const MemberRecord& record);
  void check_member(MemberId id, Member& member, const MemberRecord& record);
  Task<> probe(MemberId id, bool by_reading);
  void act_on(Diagnosis diagnosis);

  Volume& volume_;
  Membership& members_;
  Verifier& verifier_;
  const bool& stopping_;
  std::map<MemberId, Watched> watched_;
  FaultDetector detector_;
  Diagnosis diagnosis_;
  Group probes_;
};

}  // namespace weft
