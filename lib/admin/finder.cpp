#include "lib/admin/finder.h"

#include <algorithm>
#include <filesystem>
#include <set>

#include "lib/admin/config_file.h"
#include "lib/admin/disk_names.h"
#include "lib/admin/instance.h"
#include "lib/admin/signature.h"
#include "lib/kernel/waiting_device.h"
#include "lib/runtime/ring.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

namespace fs = std::filesystem;
using std::chrono::seconds;

constexpr const char* kDevicesVariable = "WEFT_DEVICES";
constexpr Duration kLongestBackOff = seconds(4);  // For a remote member.
constexpr Duration kStrangerRetry = seconds(60);  // For a scanned device that is not ours.
constexpr Duration kUnclaimedLife = seconds(5);
constexpr Duration kGatherStep = seconds(3);

const char* scan_patterns() {
  return getenv(kDevicesVariable);  // NOLINT(concurrency-mt-unsafe): nothing sets it.
}

std::vector<fs::path> entries(const fs::path& folder) {
  std::error_code ignored;
  return {fs::directory_iterator(folder, ignored), fs::directory_iterator()};
}

bool could_be_member(const fs::path& device, const std::vector<std::string>& arrays) {
  const std::string name = device.filename();
  if (name.starts_with("sr") || name.starts_with("fd") || name.starts_with("zram")) return false;
  const Result<std::string> sectors = read_small_file(device / "size");
  if (!sectors || sectors->starts_with('0')) return false;
  // A leg of a multipath device, or a disk with partitions, shows labels that are not its own.
  const auto is_under = [&](const std::string& array) { return rests_on_array(array, name); };
  return entries(device / "holders").empty() &&
         std::ranges::none_of(entries(device), is_partition) &&
         std::ranges::none_of(arrays, is_under);
}

std::vector<std::string> expand(const char* patterns) {
  std::vector<std::string> paths;
  for (const std::string& pattern : split(patterns, ':')) {
    std::ranges::move(paths_matching(pattern), std::back_inserter(paths));
  }
  return paths;
}

std::vector<std::string> paths_of(const std::vector<DiskPtr>& disks) {
  std::vector<std::string> paths;
  paths.reserve(disks.size());
  for (const DiskPtr& disk : disks) paths.push_back(disk->path());
  return paths;
}

}  // namespace

std::vector<std::string> devices_to_scan() {
  if (const char* patterns = scan_patterns()) return expand(patterns);
  const std::vector<std::string> arrays = Folders::from_environment().array_names();
  std::vector<std::string> devices;
  for (const fs::path& device : entries("/sys/class/block")) {
    if (!could_be_member(device, arrays)) continue;
    devices.push_back("/dev" / device.filename());
    std::ranges::replace(devices.back(), '!', '/');
  }
  std::ranges::sort(devices);
  return devices;
}

// An array of files or exports gives no reason to wake the machine's disks.
bool worth_scanning(const std::vector<std::string>& named) {
  const auto is_device = [](const std::string& path) { return path.starts_with("/dev/"); };
  const auto is_in_memory = [](const std::string& path) { return path.starts_with("/dev/shm/"); };
  return scan_patterns() != nullptr || named.empty() ||
         std::ranges::count_if(named, is_device) > std::ranges::count_if(named, is_in_memory);
}

bool Finder::FoundMembers::complete() const {
  // One that is out of date counts as absent, though it is here.
  if (report && report->trouble.empty() && disks.size() == report->members.size()) return true;
  return report && std::ranges::none_of(report->members, [&](const MemberReport& member) {
           return member.state == MemberState::kAbsent && !member.spared &&
                  !(member.offline && report->trouble.empty());
         });
}

Finder::Finder(Search search) : search_(std::move(search)) {
  search_.disk.give_up = giving_up_.get_token();
}

void Finder::give_up() {
  giving_up_.request_stop();
  changed_.notify_all();
}

Task<> Finder::close() {
  give_up();
  co_await attempts_.join();
}

bool Finder::is_satisfied_by(const FoundMembers& found) const {
  if (!found.complete()) return false;
  const LastUse& last = search_.last_use;
  if (search_.only_paths || found.report->uuid != last.uuid) return true;
  const auto is_elsewhere = [&](const MemberReport& member) {
    const auto used = std::ranges::find(last.disks, member.uuid, &UsedDisk::member_uuid);
    return used != last.disks.end() && used->hardware_id != member.disk.hardware_id;
  };
  return found.report->activation == last.activation &&
         std::ranges::none_of(found.report->members, is_elsewhere);
}

Task<> Finder::gather(FoundMembers& gathering) {
  for (const bool further : {false, true}) {
    const Instant deadline = now() + search_.disk.timeout() + search_.disk.lock_wait;
    const std::vector<std::string> held = paths_of(gathering.disks);
    std::vector<DiskPtr> found;
    if (further) {
      std::vector<std::string> last_seen;
      if (gathering.report) last_seen = member_paths(*gathering.report);
      found = co_await find(held, last_seen, kGatherStep);
    } else {
      found = co_await look(held, search_.paths, false, kGatherStep);
    }
    // The labels of those that have answered tell whether the others are worth waiting for.
    while (true) {
      co_await add_to(gathering, std::move(found));
      const bool enough = !search_.every_disk && is_satisfied_by(gathering);
      const bool pending = std::ranges::any_of(
          candidates_, [](const auto& entry) { return entry.second.is_found(); });
      if (!pending && (opens_in_flight_ == 0 || enough || given_up() || now() >= deadline)) break;
      found = co_await collect(std::min(deadline, now() + kGatherStep));
    }
    if (search_.only_paths || is_satisfied_by(gathering)) break;
  }
}

Task<> Finder::add_to(FoundMembers& gathering, std::vector<DiskPtr> found) const {
  if (found.empty()) co_return;
  gathering.disks.insert(gathering.disks.end(), found.begin(), found.end());
  const ArrayChoice choice = search_.choice();
  Result<Report> report = co_await survey(choice, gathering.disks);
  if (report) gathering.report = std::move(*report);
}

Task<std::vector<DiskPtr>> Finder::find(std::vector<std::string> held,
                                        std::vector<std::string> last_seen, Duration patience) {
  std::vector<std::string> named = search_.paths;
  if (!search_.only_paths) named.insert(named.end(), last_seen.begin(), last_seen.end());
  const bool scan = !search_.only_paths && worth_scanning(named);
  co_return co_await look(std::move(held), std::move(named), scan, patience);
}

void Finder::add_path(const std::string& path) {
  handed_out_.erase(path);
  if (std::ranges::count(search_.paths, path) == 0) search_.paths.push_back(path);
}

void Finder::retry(dev_t device) {
  for (auto& [path, candidate] : candidates_) candidate.changed |= candidate.stamp.device == device;
}

std::vector<Finder::Problem> Finder::problems(bool unsupported) const {
  std::vector<Problem> problems;
  for (const auto& [path, candidate] : candidates_) {
    if (!candidate.error) continue;
    const Errc code = candidate.error->code;
    if (candidate.named || (unsupported && (code == Errc::kUnsupported || code == Errc::kRefused)))
      problems.push_back({path, *candidate.error});
  }
  return problems;
}

Task<bool> Finder::has_left(std::string path, const FoundMembers& found) const {
  const auto candidate = candidates_.find(path);
  if (candidate == candidates_.end() || candidate->second.member_uuid.empty()) co_return false;
  const std::string uuid = candidate->second.member_uuid;
  u64 newest = candidate->second.generation;
  bool left = false;
  for (const DiskPtr& disk : found.disks) {
    const Result<Examination> label = co_await examine(disk);
    if (!label || label->generation <= newest) continue;
    newest = label->generation;
    const std::vector<MemberReport>& members = label->array.members;
    const auto member = std::ranges::find(members, uuid, &MemberReport::uuid);
    left = member == members.end() || is_out(*member);
  }
  co_return left;
}

// Each path to try, and whether it was named.
Task<std::map<std::string, bool>> Finder::list_candidates(
    std::vector<std::string> held, std::vector<std::string> named, bool scan,
    std::map<std::string, PathTarget>& targets) {
  std::vector<std::string> scanned;
  const std::function<void()> list = [&] { scanned = devices_to_scan(); };
  if (scan) co_await Ring::current().run_blocking(list);
  std::vector<std::string> all = held;
  all.insert(all.end(), named.begin(), named.end());
  all.insert(all.end(), scanned.begin(), scanned.end());
  targets = co_await lookup_.look_up(all);

  const auto identity_of = [&](const std::string& path) {
    return targets.contains(path) ? targets[path].identity : path;
  };
  std::set<std::string> seen;
  for (const std::string& path : held) {
    // The name of a disk that is still held may have passed to another.
    const auto then = handed_out_.find(path);
    const bool passed = then != handed_out_.end() && then->second.device != 0 &&
                        targets.contains(path) && !then->second.same_device(targets[path].stamp);
    if (!passed) seen.insert(identity_of(path));
  }
  std::map<std::string, bool> listed;
  const auto add = [&](const std::string& path, bool is_named) {
    if (!path.empty() && seen.insert(identity_of(path)).second) listed.emplace(path, is_named);
  };
  for (const std::string& path : named) add(path, true);
  for (const std::string& path : scanned) add(path, false);
  co_return listed;
}

Task<std::vector<DiskPtr>> Finder::look(std::vector<std::string> held,
                                        std::vector<std::string> named, bool scan,
                                        Duration patience) {
  std::map<std::string, PathTarget> targets;
  const std::map<std::string, bool> listed =
      co_await list_candidates(std::move(held), std::move(named), scan, targets);
  // A device that goes away and comes back is tried afresh.
  std::erase_if(candidates_, [&](const auto& entry) {
    const auto& [path, candidate] = entry;
    return !candidate.in_progress && !listed.contains(path) && (scan || candidate.named);
  });
  for (auto& [path, candidate] : candidates_) candidate.listed = false;
  for (const auto& [path, is_named] : listed) {
    PathProbe& candidate = candidates_[path];
    if (is_named && !candidate.named) candidate.next_try = {};
    candidate.named = is_named;
    candidate.listed = true;
    const DeviceStamp& stamp = targets[path].stamp;
    candidate.changed |= std::exchange(candidate.stamp, stamp) != stamp;
    if (candidate.changed) candidate.next_try = {};
    if (given_up() || candidate.in_progress || now() < candidate.next_try) continue;
    attempts_.spawn(attempt(path, candidate));
  }
  co_return co_await collect(now() + patience);
}

// Waits for the attempts under way, and hands out what they have found at the paths last listed.
Task<std::vector<DiskPtr>> Finder::collect(Instant deadline) {
  while (opens_in_flight_ > 0 && !given_up() && now() < deadline)
    co_await changed_.wait_until(deadline);

  std::vector<DiskPtr> found;
  for (auto& [path, candidate] : candidates_) {
    if (!candidate.is_found()) continue;
    handed_out_[candidate.disk->path()] = candidate.stamp;
    found.push_back(std::move(candidate.disk));
  }
  changed_.notify_all();
  co_return found;
}

Task<> Finder::attempt(std::string path, PathProbe& candidate) {
  candidate.in_progress = true;
  candidate.changed = false;
  candidate.member_uuid.clear();
  ++opens_in_flight_;
  Result<DiskPtr> disk = co_await open_if_ours(path, candidate);
  --opens_in_flight_;
  if (opens_in_flight_ == 0) last_read_.reset();
  changed_.notify_all();
  if (disk) {
    candidate.disk = std::move(*disk);
    candidate.error.reset();
    candidate.back_off = {};
  } else {
    candidate.error = disk.error();
    candidate.back_off = std::min(2 * candidate.back_off + seconds(1) / 2, kLongestBackOff);
    if (is_uri(path) || !candidate.named || disk.error().code == Errc::kGone)
      candidate.next_try = now() + candidate.back_off;
    // One that is in use has this array's label, and is wanted as soon as it is free.
    if (!candidate.named && disk.error().code != Errc::kBusy)
      candidate.next_try = now() + kStrangerRetry;
  }
  // Let go of it if nobody is looking any more.
  while (candidate.disk && !given_up() && opens_in_flight_ > 0) co_await changed_.wait();
  const Instant deadline = now() + kUnclaimedLife;
  while (candidate.disk && !given_up() && now() < deadline) co_await changed_.wait_until(deadline);
  candidate.disk = nullptr;
  candidate.in_progress = false;
}

Task<Result<DiskPtr>> Finder::open_if_ours(std::string path, PathProbe& candidate) {
  // An export is not claimed by opening it, and its server may allow only one connection.
  DiskOptions options = search_.disk;
  const bool peek = options.exclusive && !is_uri(path);
  if (peek) {
    options.read_only = true;
    options.exclusive = false;
    options.shared = false;
  }
  if (is_uri(path)) {
    options.timeout = [any = options.timeout, most = search_.remote_timeout] {
      return std::min(any(), most);
    };
  }
  Result<DiskPtr> disk = co_await open_disk(path, options);
  if (!disk) co_return disk;
  WEFT_CO_TRY(co_await check_label(*disk, candidate));
  if (!peek) co_return disk;
  co_return co_await open_disk(path, search_.disk);
}

Task<Status> Finder::check_label(DiskPtr disk, PathProbe& candidate) {
  Result<Examination> label = co_await examine(disk);
  if (!label) co_return label.error();
  const Report& array = label->array;
  last_read_ = Report{
      .name = "", .uuid = "", .geometry = array.geometry, .next_geometry = array.next_geometry};
  // With the UUID, the name does not count: the member may have been away while that was changed.
  if (search_.uuid.empty() ? array.name != search_.name : array.uuid != search_.uuid) {
    if (array.name != search_.name) {
      co_return fail(Errc::kInvalid, "{} belongs to array {}, not {}", disk->path(), array.name,
                     search_.name);
    }
    co_return fail(Errc::kInvalid, "{} belongs to another array that is also named {}",
                   disk->path(), array.name);
  }
  candidate.member_uuid = label->member_uuid;
  candidate.generation = label->generation;
  if (search_.take_reused) co_return Status();
  label->array.members = std::vector<MemberReport>();  // All members' labels may be read at once.
  co_return co_await check_not_reused(disk, *label);
}

}  // namespace weft
