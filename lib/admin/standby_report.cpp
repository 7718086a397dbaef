#include "lib/admin/standby_report.h"

#include <array>

#include "lib/admin/disk_names.h"

namespace weft {

const char* name_of(StandbyState state) {
  constexpr std::array kNames{"unchecked", "ready", "missing", "unusable"};
  return kNames.at(static_cast<size_t>(state));
}

const MemberReport* member_to_replace(const Report& report) {
  if (!report.trouble.empty()) return nullptr;
  // First those that cost redundancy, then those that soon may, then those in spare space.
  const auto urgency = [](const MemberReport& member) {
    return std::pair(!member.spared, is_out(member) || member.unreadable);
  };
  const MemberReport* chosen = nullptr;
  for (const MemberReport& member : report.members) {
    if (!member.due || member.leaving) continue;
    if (chosen == nullptr || urgency(member) > urgency(*chosen)) chosen = &member;
  }
  return chosen;
}

}  // namespace weft
