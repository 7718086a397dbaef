// From a heap of disks to an array's newest state and the members that agree with it.
// Only labels count, never paths or order. Nothing here writes.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "lib/array/state/state.h"

namespace weft {

struct Candidate {
  DiskPtr disk;
  Label label;
  State state;
  u32 good_copies = 0;
};

// Errors name the disk.
Task<Result<Candidate>> read_candidate(DiskPtr disk);

struct Assembly {
  Uuid array;
  State state;
  std::map<MemberId, Candidate> current;  // In the member list as present, and holding every checkpoint.
  std::vector<MemberId> missing;          // In the member list as present, and not current.
  std::vector<Candidate> stale;       // In the member list, and not current.
  std::string rejected;               // Why other disks were passed over, for a message.

  // kNotFound, naming the slots, if activation now would give up more than the code tolerates.
  [[nodiscard]] Status quorum() const;
  // For a forced activation that writes nothing: they count as behind, and serve what has not changed.
  void use_stale_members();
};

// `array` is given when it is known. kRefused if two halves were written separately.
Task<Result<Assembly>> assemble(std::vector<DiskPtr> disks, std::string name,
                                std::optional<Uuid> array);

// Whether `candidate` went on without the members that `state` relies on, as they did without it.
bool diverged(const State& state, const Candidate& candidate);
// Whether it is large enough, and its journal matches the array's.
bool fits(const State& state, const Candidate& candidate, u64 journal_blocks);

}  // namespace weft
