// Looks for the members that are absent and takes them back, and activates a suspended array again.
#pragma once

#include <map>

#include "lib/array/device/array.h"
#include "lib/jobs/job_runner.h"

namespace weft {

class Reconnector {
 public:
  Reconnector(Host& host, Volume& volume, Array& array, Reconciler& reconciler, Monitor& monitor,
              JobRunner& jobs, const bool& stopping)
      : host_(host),
        volume_(volume),
        members_(volume.members()),
        array_(array),
        reconciler_(reconciler),
        monitor_(monitor),
        jobs_(jobs),
        stopping_(stopping) {}

  // Until it is stopping.
  Task<> run();
  // Takes back those that the state has as absent, if they are surely the members' own disks.
  Task<> take_back_found(OtherDisks found);
  // Why disks that have lately turned up, for members that are still out, were not taken back.
  [[nodiscard]] std::vector<std::string> warnings() const;
  // Needs the Reconciler's lock. `force` discards what was written to it apart from the others.
  // `by_hand` also ends its being failing.
  Task<Status> take_back(Candidate candidate, bool force, bool by_hand);
  void close_unattached() { unattached_.clear(); }

 private:
  struct Refusal {
    Uuid member;
    std::string why;
    Instant when{};
  };

  [[nodiscard]] bool is_copy_of_open_member(const Candidate& candidate) const;
  [[nodiscard]] Status check_own_disk(const Candidate& candidate, MemberId id) const;
  [[nodiscard]] bool is_awaited(const Candidate& candidate) const;
  [[nodiscard]] Result<MemberId> check_return(const Candidate& candidate, bool force) const;
  Task<Status> try_to_take_back(Candidate candidate);
  void note_refusal(const std::string& path, const Uuid& member, const std::string& why);
  [[nodiscard]] Mode wanted_mode() const;
  Task<std::vector<DiskPtr>> find_members();
  Task<> look_for_absent();
  Task<> reactivate(Mode mode);

  Host& host_;
  Volume& volume_;
  Membership& members_;
  Array& array_;
  Reconciler& reconciler_;
  Monitor& monitor_;
  JobRunner& jobs_;
  const bool& stopping_;
  std::vector<DiskPtr> unattached_;         // Still open, while the array is suspended.
  std::map<std::string, Refusal> refused_;  // By path.
  bool saw_copies_ = false;
};

}  // namespace weft
