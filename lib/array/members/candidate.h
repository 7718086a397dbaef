// A disk with a label, which may or may not turn out to be a member.
#pragma once

#include "lib/array/state/state.h"

namespace weft {

struct Candidate {
  DiskPtr disk;
  Label label;
  State state;  // As this disk last knew it.
  u32 good_copies = 0;
};

// Errors name the disk.
Task<Result<Candidate>> read_candidate(DiskPtr disk);

// Whether `candidate` went on without the members that `state` relies on, as they did without it.
bool diverged(const State& state, const Candidate& candidate);
// Whether it is large enough, and its journal matches the array's.
bool fits(const State& state, const Candidate& candidate, u64 journal_blocks);

}  // namespace weft
