// Reads labels without claiming the disks or opening them for writing. It needs this thread's Ring.
#pragma once

#include <stop_token>
#include <string>
#include <vector>

#include "lib/array/offline.h"

namespace weft {

struct Examined {
  std::string path;
  Examination label;
  DiskIdentity disk{};  // Of the disk at `path`, whatever the label remembers.
};

Task<Result<Examined>> examine_member(std::string member, Duration timeout,
                                      std::stop_token give_up = std::stop_token());

// Side by side, so that disks which hang cost one timeout between them. The results are in the
// order of `members`. Only with `list_members` do they keep the labels' lists of members.
Task<std::vector<Result<Examined>>> examine_members(std::vector<std::string> members,
                                                    Duration timeout, bool list_members = false);

}  // namespace weft
