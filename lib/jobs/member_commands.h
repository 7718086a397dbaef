// The operator's commands on members, as Engine describes them. Each checks everything before it
// writes anything.
#pragma once

#include "lib/jobs/supervisor.h"

namespace weft {

Task<Status> fail_member(Supervisor& supervisor, Slot slot);
Task<Status> offline_member(Supervisor& supervisor, Slot slot);
Task<Status> clear_members(Supervisor& supervisor, std::optional<Slot> slot);
Task<Status> fail_joining_member(Supervisor& supervisor, Slot slot);
Task<Status> online_member(Supervisor& supervisor, DiskPtr disk, bool force);
Task<Status> replace_member(Supervisor& supervisor, Slot slot, DiskPtr disk);
Task<Status> rebuild_members(Supervisor& supervisor);

// kNotFound if there is no such slot.
Result<MemberId> member_in_slot(const State& state, Slot slot);

}  // namespace weft
