// A disk with a label, which may or may not turn out to be a member.
#pragma once

#include "lib/array/state/state.h"

namespace weft {

struct Candidate {
  DiskPtr disk;
  Label label;
  State state;  // As this disk last knew it.
  u32 good_copies = 0;
  bool at_front = false;  // Whether any of them is.
};

// Errors name the disk. kRefused if all that it shows is the end of a member that lies inside it,
// as a disk does whose last partition is one.
Task<Result<Candidate>> read_candidate(DiskPtr disk);
// Without that refusal, to learn what a write to the disk would destroy.
Task<Result<Candidate>> read_any_label(DiskPtr disk);

// Its record of itself. Null if it left before its own label came to list it.
const MemberRecord* own_record(const Candidate& candidate);

// Whether `candidate` has been used apart from the members that `state` relies on: as a copy of the
// array, or as the other half of a split brain.
bool diverged(const State& state, const Candidate& candidate);

enum class Fit : u8 {
  kWritable,  // It may have shrunk, but only by its slack.
  kReadable,  // It has shrunk so far that its end labels would lie on data.
  kNone,      // It is not a member, or its areas do not suit the array.
};
Fit fit_of(const State& state, const Candidate& candidate, u64 journal_blocks);

}  // namespace weft
