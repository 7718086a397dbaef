#include "lib/admin/disk_names.h"

#include <fmt/format.h>

namespace weft {

bool is_out(const MemberReport& member) {
  return member.state == MemberState::kFailed || member.state == MemberState::kAbsent;
}

std::string condition_of(const Report& report) {
  const bool warned = report.health == Health::kHealthy && !report.warnings.empty();
  return warned ? "needs attention" : name_of(report.health);
}

std::string describe_disk(const DiskIdentity& disk) {
  if (disk.serial.empty()) return disk.model;
  return fmt::format("{}{}serial {}", disk.model, disk.model.empty() ? "" : ", ", disk.serial);
}

std::string member_name(const MemberReport& member) {
  if (!member.path.empty()) return member.path;
  if (!member.disk.by_id.empty()) return member.disk.by_id;
  return member.disk.serial.empty() ? "" : "serial " + member.disk.serial;
}

std::string slot_and_name(const MemberReport& member) {
  const std::string name = member_name(member);
  return fmt::format("Slot {}{}", member.slot.value, name.empty() ? "" : " (" + name + ")");
}

}  // namespace weft
