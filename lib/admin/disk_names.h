// What arrays, members and their disks are called before people. The text is not yet printable().
#pragma once

#include <string>

#include "lib/array/report.h"

namespace weft {

// Failed or absent.
bool is_out(const MemberReport& member);

// Its state, but never "healthy" while it has a warning.
std::string condition_of(const Report& report);

// "MODEL, serial NUMBER", as far as they are known.
std::string describe_disk(const DiskIdentity& disk);

// Its path, or else its by-id path, or else its serial number. Empty if it has none of them.
std::string member_name(const MemberReport& member);
// "Slot 3 (NAME)".
std::string slot_and_name(const MemberReport& member);

}  // namespace weft
