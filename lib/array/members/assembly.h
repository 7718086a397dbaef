// From a heap of disks to an array's newest state and the members that agree with it.
// Copies are set aside first (copies.h). From then on only labels count. Nothing here writes.
//
// 1. The newest label gives the state. The tail decides first, since data follows the checkpoints;
//    then the confirmed generation; then the revision.
// 2. A disk is current if that state has it as in, and it has applied that tail. A checkpoint says
//    "applied" on every member before it says "tail" on any, so a power failure in between costs no
//    member. An old image of a disk verifies against itself, and only this gives it away.
// 3. A disk whose history has parted from the state's (state/history.h) is a split brain; a
// writable
//    start is enough. Either side may hold the only copy of something, so assembly is refused.
// 4. If too few are current, stale disks that missed no write count too, unless they are failed or
//    joining. The journal must be empty, since a batch in it would be a write that they missed.
//
//     disk   its tail   applied   the state has it as
//      A        40        40        in         gives the state, and is current
//      B        37        40        in         current: the power failed before its second label
//      C        31        31        in         stale, and so missing: an old image
//      D        37        37        absent     stale: it may be admitted later (admission.h)
//      E        39        39        absent     refused if its label says that it went on without A
#pragma once

#include <map>
#include <string>
#include <vector>

#include "lib/array/last_use.h"
#include "lib/array/members/candidate.h"
#include "lib/array/state/state_machine.h"

namespace weft {

struct Assembly {
  Uuid array;
  StateMachine machine;
  std::map<MemberId, Candidate> current{};    // To be opened. Some may still be behind.
  std::vector<MemberId> missing{};            // In, and not current. It may be stale too.
  std::vector<Candidate> stale{};             // Found and known to the state, and not current.
  std::string rejected{};                     // Why other disks were passed over, for a message.
  std::vector<std::string> ignored_copies{};  // A sentence for each.
  bool saw_copies = false;

  [[nodiscard]] const State& state() const { return machine.state(); }
  // kNotFound, naming the slots, if activating now would give up more than the code tolerates.
  [[nodiscard]] Status quorum() const;
  // For a forced activation that writes nothing: stale disks count as behind, and serve what has
  // not changed.
  void use_stale_members();
};

struct AssemblyOptions {
  ArrayChoice array;
  bool read_only = false;  // Then a disk counts however far it has shrunk.
  bool resuming = false;   // After a suspension, when no member can have moved to another disk.
};

// With a UUID, labels count whatever name they have. kRefused if two halves were written
// separately, or if it cannot be known which of two disks or arrays is meant.
Task<Result<Assembly>> assemble(std::vector<DiskPtr> disks, AssemblyOptions options);

}  // namespace weft
