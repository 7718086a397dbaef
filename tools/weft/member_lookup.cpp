#include "tools/weft/member_lookup.h"

#include <algorithm>
#include <future>
#include <map>
#include <thread>

#include "lib/admin/disk_names.h"
#include "lib/admin/examiner.h"
#include "lib/admin/finder.h"
#include "lib/base/text.h"
#include "lib/io/identify.h"
#include "lib/runtime/ring.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr Duration kNamePatience = std::chrono::seconds(2);

// The answer of `work`, which must own all that it uses, or `otherwise` if it takes too long.
template <typename T>
T answer_or(T otherwise, std::function<T()> work) {
  std::packaged_task<T()> task(std::move(work));
  std::future<T> answer = task.get_future();
  std::thread thread(std::move(task));
  const bool ready = answer.wait_for(kNamePatience) == std::future_status::ready;
  ready ? thread.join() : thread.detach();
  return ready ? answer.get() : otherwise;
}

bool is_known_as(const MemberReport& member, const std::string& name) {
  return is_disk_named(member.disk, name) || (!name.empty() && lower(name) == member.uuid);
}

// The devices that may be the member's disk, so that no others need be woken.
std::vector<std::string> likely_devices(const MemberReport& member) {
  std::vector<std::string> all = devices_to_scan();
  if (member.disk.hardware_id.empty()) return all;
  const auto found = std::ranges::find_if(all, [&](const std::string& path) {
    return answer_or<bool>(false, [path, wanted = member.disk.hardware_id] {
      return identify_path(path).hardware_id == wanted;
    });
  });
  if (found == all.end()) return all;
  return {*found};
}

}  // namespace

bool has_member_to_rebuild(const Report& report) {
  return std::ranges::any_of(
      report.members, [](const MemberReport& member) { return is_out(member) && !member.spared; });
}

bool may_exist(const std::string& path) {
  return is_uri(path) || answer_or<bool>(true, [path] { return exists(path); });
}

bool are_aliases(const std::string& one, const std::string& other) {
  // Each path is found to be silent only once.
  static std::map<std::string, std::string> identities;
  for (const std::string& path : {one, other}) {
    if (identities.contains(path)) continue;
    identities[path] = answer_or<std::string>(path, [path] { return target_of(path).identity; });
  }
  return !one.empty() && identities[one] == identities[other];
}

bool is_disk_named(const DiskIdentity& disk, const std::string& name) {
  return !name.empty() &&
         (name == disk.serial || name == disk.by_id || name == last_part(disk.by_id));
}

Result<MemberReport> find_member(const Report& report, const std::string& name) {
  // A replacement shares its slot with the member that it replaces, which a number means.
  for (const bool joining : {false, true}) {
    for (const MemberReport& member : report.members) {
      if (std::to_string(member.slot.value) == name &&
          (member.state == MemberState::kJoining) == joining) {
        return member;
      }
    }
  }
  const std::string path = absolute_member(name);
  auto by_path = std::ranges::find_if(report.members, [&](const MemberReport& member) {
    return member.state != MemberState::kAbsent &&
           (are_aliases(member.path, path) || are_aliases(member.path, "/dev/disk/by-id/" + name));
  });
  if (by_path == report.members.end() && !path.empty())
    by_path = std::ranges::find(report.members, path, &MemberReport::path);

  const MemberReport* found = nullptr;
  std::vector<std::string> slots;
  for (auto member = report.members.begin(); member != report.members.end(); ++member) {
    if (member != by_path && !is_known_as(*member, name)) continue;
    found = &*member;
    slots.push_back(std::to_string(member->slot.value));
  }
  if (slots.size() == 1) return *found;
  if (found != nullptr) {
    return fail(Errc::kRefused, "{} fits several members of {}, in slots {}; name a slot or a path",
                name, report.name, join(slots, ", "));
  }
  return fail(Errc::kNotFound,
              "{0} is not a member of {1}; name a path or a slot that 'weft status {1}' lists, or "
              "a serial number",
              name, report.name);
}

Result<std::string> present_path(const Report& report, const MemberReport& member,
                                 Duration timeout) {
  // The daemon has left out a path that leads to another disk.
  if (may_exist(member.path)) return member.path;
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  std::vector<std::string> unused;
  for (const std::string& path : likely_devices(member)) {
    const auto is_there = [&](const std::string& other) { return are_aliases(other, path); };
    const auto serves_there = [&](const MemberReport& other) {
      return !is_out(other) && is_there(other.path);
    };
    if (std::ranges::none_of(unused, is_there) &&
        std::ranges::none_of(report.members, serves_there))
      unused.push_back(path);
  }
  std::vector<std::string> found;
  for (const Result<Examined>& disk : (*ring)->run(examine_members(unused, timeout))) {
    if (disk && disk->label.member_uuid == member.uuid) found.push_back(disk->path);
  }
  if (found.size() == 1) return found[0];
  if (!found.empty()) {
    return fail(Errc::kRefused, "{} all hold the label of slot {}; name the one to use",
                join(found, ", "), member.slot.value);
  }
  const std::string name = member_name(member);
  return fail(Errc::kNotFound,
              "the disk of slot {}{} was not found; connect it, or say where it is: weft online {} "
              "PATH",
              member.slot.value, name.empty() ? "" : " (" + name + ")", report.name);
}

}  // namespace weft
