// From what the operator calls a member to the member, and from a member to its disk.
#pragma once

#include <string>

#include "lib/array/report.h"
#include "lib/base/result.h"

namespace weft {

// `name` is a slot number, a path under any alias, a serial number, a name in /dev/disk/by-id or a
// member's UUID. kNotFound if it fits no member, and kRefused if it fits several.
Result<MemberReport> find_member(const Report& report, const std::string& name);

// Whether a rebuild into spare space would have anything to do.
bool has_member_to_rebuild(const Report& report);

// Neither waits more than a moment for a file system that does not answer. Such a path may exist,
// and is no other's alias.
bool may_exist(const std::string& path);
bool are_aliases(const std::string& one, const std::string& other);

// Whether `name` is its serial number, or its link in /dev/disk/by-id.
bool is_disk_named(const DiskIdentity& disk, const std::string& name);

// Where the disk of a member that is out can be opened now. It makes a Ring of its own.
Result<std::string> present_path(const Report& report, const MemberReport& member,
                                 Duration timeout);

}  // namespace weft
