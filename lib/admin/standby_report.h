// A standby disk: a whole disk that waits to take the place of a member.
#pragma once

#include <string>

#include "lib/array/report.h"

namespace weft {

enum class StandbyState : u8 {
  kUnchecked,  // Nobody has looked for it, as while the array is stopped.
  kReady,
  kMissing,   // It was not found, does not answer, or holds something else now.
  kUnusable,  // The array has refused it. It is tried again later.
};

struct StandbyReport {
  std::string id;    // Random, and in its mark.
  std::string path;  // Where it is, or was last seen.
  u64 size = 0;
  DiskIdentity disk{};
  StandbyState state = StandbyState::kUnchecked;
};

const char* name_of(StandbyState state);

// The member that most needs a standby disk now; null if none does.
const MemberReport* member_to_replace(const Report& report);

}  // namespace weft
