// Comes back to the stripes in which some live location lacks a block: those that could not be
// computed, and those under a damaged table page.
//
// It runs beside the jobs. It tries at once when something has changed for the better, and
// otherwise ever more rarely. It gives nothing up unless it is told to, except a table page that
// stays unreadable while all that lies under it can be computed.
#pragma once

#include <optional>
#include <set>

#include "lib/jobs/job.h"

namespace weft {

class Repairer {
 public:
  Repairer(Volume& volume, const bool& stopping)
      : volume_(volume),
        members_(volume.members()),
        damage_(volume.damage()),
        stopping_(stopping),
        job_(volume, stopping, true) {}

  // Until it is stopping.
  Task<> run();
  // Call when a block may have become computable.
  void try_soon();
  // The next try poisons what is listed as lost now and still cannot be computed. It does not if
  // the array is suspended or another member leaves first.
  void write_off_soon();
  std::function<void()> on_written_off = [] {};
  // While it is at a try that people would wait for, or about to be.
  [[nodiscard]] std::optional<JobReport> progress() const;

 private:
  // What a pass does about what it cannot repair.
  struct Pass {
    std::optional<Instant> survey{};  // Gives up the table pages not needed since then.
    bool write_off = false;
    bool verify = true;  // Reads every block, and not only the entries.
  };

  [[nodiscard]] bool is_urgent() const;
  [[nodiscard]] bool is_held() const;
  [[nodiscard]] bool may_write_off(Blocks blocks) const;
  Task<Status> attempt();
  Task<Status> save(std::optional<ArrayBlock> next);
  Task<Status> run_pass(Pass pass);
  Task<ArrayBlock> skip_unused(const Shape& shape, Blocks blocks);
  Task<Status> repair_range(Blocks blocks, Pass pass);
  Task<Result<u64>> repair_one(Blocks blocks, Pass pass);
  Task<Status> write_off(Blocks blocks);

  Volume& volume_;
  Membership& members_;
  DamageLog& damage_;
  const bool& stopping_;
  Job job_;
  bool soon_ = true;
  struct WriteOff {
    RangeSet ranges;
    u64 generation = 0;
  };
  std::optional<WriteOff> write_off_;
  RangeSet ranges_;             // Of the pass under way.
  bool reported_ = false;       // The try under way is one that people wait for.
  std::set<MemberId> blocked_;  // Members whose unread pages held up the last pass.
  bool deferred_ = false;       // It passed over such a page.
  u64 done_bytes_ = 0;
};

}  // namespace weft
