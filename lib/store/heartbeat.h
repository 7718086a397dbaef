// Keeps a second daemon off members that other machines can reach, where no exclusive open can.
#pragma once

#include <map>
#include <vector>

#include "lib/io/disk.h"
#include "lib/runtime/sync.h"
#include "lib/store/holder.h"

namespace weft {

inline constexpr MemberOffset kHeartbeatOffset{kMiB - kBlockSize};

// The holder of a member rewrites its heartbeat block ten times a lease. Disks that are not
// shared() pass through all of this untouched.
class Heartbeat {
 public:
  static constexpr Duration kLeaseTime = std::chrono::seconds(10);

  explicit Heartbeat(Holder self = Holder::this_process(), Duration lease_time = kLeaseTime);

  // kBusy, naming the holder, if any of `disks` is held. It only reads. Where a holder may have
  // died out of sight, it waits for the lease to run out. Null entries are passed over.
  Task<Status> check(std::vector<DiskPtr> disks);
  // Replaces `disks` with guarded ones and takes them now. If one is held, it writes to none.
  // A disk that cannot be reached is no error here: it fails when it is used.
  Task<Status> acquire(std::vector<DiskPtr>& disks);
  // Wraps a disk that is taken at its first write, so one that is only read is never written to.
  // It is given up when the wrapper goes, and is kGone once someone else has taken it.
  DiskPtr guard(DiskPtr disk);
  // Gives up every disk, for good. It must finish before this object is destroyed.
  Task<> release();

 private:
  struct LeaseRecord;
  struct Lease;
  class GuardedDisk;
  using LeasePtr = std::shared_ptr<Lease>;

  Task<Status> watch_all(const std::vector<LeasePtr>& leases);
  Task<> watch(Lease& lease, Status& conflict);
  Task<Status> hold(LeasePtr lease);
  Task<Status> take(Lease& lease);
  Task<Status> beat(Lease& lease, bool held);
  Status lose(Lease& lease, const LeaseRecord& record);
  Task<> renew(LeasePtr lease);

  Holder self_;
  Duration lease_time_;
  u64 token_ = 0;  // Tells this object's records from all others.
  // By path: the epoch in which we last took it, and why we may never take it again.
  std::map<std::string, u64> epochs_;
  std::map<std::string, Error> lost_;
  bool releasing_ = false;
  Signal changed_;  // That, or a wrapper has gone.
  Group renewals_;
};

}  // namespace weft
