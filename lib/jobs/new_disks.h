// Brings disks that hold nothing of the array into it.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "lib/jobs/supervisor.h"

namespace weft {

struct NewDisk {
  NewMember member;
  DiskPtr disk;
  Areas areas;
};

// kRefused if it shows an open member's label from this activation. No write can show that it is
// only a copy, since a second path to the member may have a cache.
Task<Status> check_not_in_use(const Membership& members, DiskPtr disk);

// Learns of the open members whose disks have become larger.
void notice_growth(Volume& volume);

// Gives it an id that neither the array nor `others` use. kRefused if it cannot hold `ring` blocks.
Result<NewDisk> prepare_disk(const Membership& members, std::span<const NewDisk> others,
                             DiskPtr disk, u64 ring);

// Labels the disks in a checkpoint's first write, and applies `change` in its second unless one of
// them failed. So the state never names a member without a label. `change` adds them to the state,
// or refuses and changes nothing. Open members that have grown first take up the room for `ring`.
Task<Status> add_disks(Supervisor& supervisor, const std::vector<NewDisk>& disks,
                       std::function<Status(StateMachine&)> change, u64 ring = 0);

}  // namespace weft
