#include "lib/admin/stale_paths.h"

#include "lib/admin/disk_names.h"
#include "lib/admin/examiner.h"
#include "lib/admin/timeouts.h"
#include "lib/io/identify.h"
#include "lib/io/uri.h"

namespace weft {
namespace {

constexpr Duration kCheckPatience = std::chrono::seconds(1);

// Looking such a name up waits for no disk and no server.
bool is_device_name(const std::string& path) {
  return path.starts_with("/dev/") && !path.starts_with("/dev/shm/");
}

void replace_all(std::string& text, const std::string& from, const std::string& to) {
  for (size_t at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size()))
    text.replace(at, from.size(), to);
}

}  // namespace

// Whether `device`, at the member's path, is its disk. Nothing if that cannot be told.
Task<std::optional<bool>> StalePaths::holds_member(dev_t device, MemberReport member,
                                                   std::string array) {
  if (!member.disk.hardware_id.empty()) {
    const std::function<DiskIdentity()> identify = [device] {
      return identify_device(sysfs_folder(device));
    };
    const std::optional<DiskIdentity> present =
        co_await run_within(timeout_(), identify, closing_.get_token());
    if (!present) co_return std::nullopt;
    if (!present->hardware_id.empty()) co_return present->hardware_id == member.disk.hardware_id;
  }
  const Result<Examined> disk =
      co_await examine_member(member.path, timeout_(), closing_.get_token());
  // A member that only the settings file tells of has no UUID.
  if (disk && member.uuid.empty()) co_return disk->label.array.uuid == array;
  if (disk) co_return disk->label.member_uuid == member.uuid;
  if (disk.error().code == Errc::kNotFound) co_return false;
  co_return std::nullopt;
}

Task<> StalePaths::close() {
  closing_.request_stop();
  co_await checks_.join();
}

std::vector<std::string> StalePaths::members_on(dev_t device) const {
  std::vector<std::string> paths;
  for (const auto& [key, verdict] : verdicts_) {
    if (!verdict->out && verdict->own && verdict->own->device == device) paths.push_back(key.first);
  }
  return paths;
}

void StalePaths::note(const Report& report) {
  decltype(verdicts_) kept;
  for (const MemberReport& member : report.members) {
    if (member.path.empty() || is_uri(member.path)) continue;
    const std::pair key(member.path, member.uuid);
    VerdictPtr verdict = verdicts_[key];
    const bool out = is_out(member);
    if (!verdict || (verdict->out && !out)) {
      verdict = std::make_shared<PathVerdict>();
      if (is_device_name(member.path)) {
        const DeviceStamp stamp = stamp_of(member.path);
        if (!out) verdict->own = stamp;
        verdict->stale = out && stamp.device != 0;
      }
    }
    verdict->out = out;
    kept[key] = std::move(verdict);
  }
  verdicts_ = std::move(kept);
}

Task<> StalePaths::clear_in(Report& report) {
  note(report);
  std::vector<std::pair<MemberReport*, VerdictPtr>> doubted;
  for (MemberReport& member : report.members) {
    const auto found = verdicts_.find({member.path, member.uuid});
    if (found == verdicts_.end() || !is_out(member)) continue;
    doubted.emplace_back(&member, found->second);
    if (!found->second->checking) checks_.spawn(check(member, report.uuid, found->second));
  }
  for (const auto& [member, verdict] : doubted) {
    while (verdict->checking && now() < *verdict->checking)
      co_await checked_.wait_until(*verdict->checking);
    if (verdict->stale) member->path.clear();
  }
  clear_in(report.trouble);
}

Task<> StalePaths::check(MemberReport member, std::string array, VerdictPtr verdict) {
  verdict->checking = now() + kCheckPatience;
  const std::function<DeviceStamp()> look = [path = member.path] { return stamp_of(path); };
  // Only closing ends the wait, or each check would leave another thread behind.
  const std::optional<DeviceStamp> seen =
      co_await run_within(Duration::max() / 2, look, closing_.get_token());
  const DeviceStamp stamp = seen.value_or(DeviceStamp());
  if (stamp.device == 0 || (verdict->own && verdict->own->same_device(stamp))) {
    verdict->stale = false;
    verdict->judged.reset();
  } else if (verdict->judged != stamp) {
    verdict->stale = true;
    verdict->judged.reset();
    const std::optional<bool> holds = co_await holds_member(stamp.device, member, array);
    verdict->stale = !holds.value_or(false);
    if (holds) verdict->judged = stamp;
  }
  verdict->checking.reset();
  checked_.notify_all();
}

void StalePaths::clear_in(Event& event) const {
  clear_in(event.text);
  if (event.kind != "member-absent" && event.kind != "member-failed" &&
      event.kind != "member-offline")
    return;
  const auto found = verdicts_.lower_bound({event.member, ""});
  if (found == verdicts_.end() || found->first.first != event.member) return;
  const PathVerdict& verdict = *found->second;
  bool stale = verdict.stale;
  // A link to a bay may lead to the next disk before the array misses the last.
  if (!verdict.out && verdict.own && !event.member.starts_with("/dev/disk/by-id/")) {
    const DeviceStamp stamp = stamp_of(event.member);
    stale = stamp.device != 0 && !stamp.same_device(*verdict.own);
  }
  if (!stale) return;
  replace_all(event.text, event.member, "its disk");
  event.member.clear();
}

void StalePaths::clear_in(std::string& text) const {
  for (const auto& [key, verdict] : verdicts_) {
    if (verdict->stale) replace_all(text, " (" + key.first + ")", "");
  }
}

}  // namespace weft
