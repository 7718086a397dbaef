// The commands that go between an array's name and its UUID: rename, and the look-up of a UUID.
#include <fcntl.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <filesystem>

#include "lib/admin/config_file.h"
#include "lib/admin/examiner.h"
#include "lib/admin/timeouts.h"
#include "lib/array/cache/dirty_log.h"
#include "lib/kernel/waiting_device.h"
#include "lib/runtime/ring.h"
#include "lib/store/heartbeat.h"
#include "lib/system/files.h"
#include "lib/system/words.h"
#include "tools/weft/array_view.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"

namespace weft {
namespace {

// They may have either name, since a rename that was cut short leaves both.
Task<Result<std::string>> uuid_on(const std::vector<std::string>& members, const Instance& from,
                                  const Instance& to) {
  std::string uuid;
  const std::vector<Result<Examined>> disks =
      co_await examine_members(members, member_timeout_of(from));
  for (const Result<Examined>& disk : disks) {
    if (!disk) co_return disk.error();
    const std::string& path = disk->path;
    const Report& array = disk->label.array;
    if (array.name != from.name() && array.name != to.name()) {
      co_return fail(Errc::kInvalid, "{} belongs to array {}, not {}", path, array.name,
                     from.name());
    }
    if (uuid.empty()) uuid = array.uuid;
    if (array.uuid == uuid) continue;
    co_return fail(Errc::kRefused, "{} and {} belong to two arrays; name the members of just one",
                   members[0], path);
  }
  co_return uuid;
}

Task<Result<Report>> rename_members(const Instance& from, const Instance& to,
                                    Finder::Search search) {
  search.disk.shared = true;
  search.every_disk = true;
  Finder finder(search);
  Finder::FoundMembers found;
  co_await finder.gather(found);
  co_await finder.close();
  if (found.disks.empty() && search.paths.empty()) co_return from.unknown();
  for (const auto& [path, error] : finder.problems()) {
    if (search.only_paths || error.code == Errc::kBusy || error.code == Errc::kPermission)
      co_return error;
  }
  Heartbeat heartbeat;
  WEFT_CO_TRY(co_await heartbeat.check(found.disks));
  const ArrayChoice choice = search.choice();
  co_return co_await rename_array(choice, to.name(), found.disks);
}

Status move_if_there(const std::string& from, const std::string& to) {
  if (std::rename(from.c_str(), to.c_str()) == 0 || errno == ENOENT) return {};
  return errno_error(errno, "cannot move " + from);
}

// It may hold acknowledged writes, also of an array that only visited under that name.
Status move_memory(const Instance& from, const Instance& to, const std::string& uuid) {
  const Fd file(open(from.memory_file().c_str(), O_RDONLY | O_CLOEXEC));
  std::array<u8, 32> start{};
  if (!file || read(file.get(), start.data(), start.size()) < 0) return {};
  const std::optional<Uuid> array = DirtyLog::array_of(start);
  if (!array || array->text() != uuid) return {};
  return move_if_there(from.memory_file(), to.memory_file());
}

// The settings go last, so that a rename which is cut short can be repeated as it was typed.
Status move_files(const Instance& from, const Instance& to) {
  WEFT_TRY(move_if_there(from.history_file(), to.history_file()));
  WEFT_TRY(move_if_there(from.last_use_file(), to.last_use_file()));
  WEFT_TRY(move_if_there(from.standby_file(), to.standby_file()));
  return move_if_there(from.config_file(), to.config_file());
}

// A copy has the original's UUID, so the two cannot have a name each on one machine.
Status check_not_a_copy(const Instance& instance, const Config& config,
                        const std::vector<std::string>& members) {
  for (const std::string& path : members) {
    const auto is_same = [&](const std::string& known) {
      std::error_code ignored;
      return known == path || std::filesystem::equivalent(known, path, ignored);
    };
    if (std::ranges::any_of(config.members, is_same)) continue;
    return fail(
        Errc::kRefused,
        "{0} has the UUID of this machine's {1}, but is not among its members, and a copy "
        "cannot have a name of its own; if {1} has only moved, start it once from there first",
        path, instance.name());
  }
  return {};
}

Status check_name_unused(const Instance& to, const std::string& uuid) {
  const Result<Config> config = load_config(to.config_file());
  WEFT_TRY(config);
  if (config->uuid.empty() || config->uuid == uuid) return {};
  return fail(Errc::kRefused,
              "there is an array named {0} already; choose another name, or remove it first: weft "
              "destroy {0}",
              to.name());
}

}  // namespace

Status rename_command(const Instance& instance, const Arguments& arguments) {
  const Result<Instance> to = Instance::of(arguments.new_name);
  WEFT_TRY(to);
  if (to->name() == instance.name())
    return fail(Errc::kInvalid, "{} has that name already; give another", instance.name());
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  Result<Finder::Search> search = stopped_search(instance, arguments.members);
  WEFT_TRY(search);
  if (search->only_paths) {
    const Result<std::string> uuid = (*ring)->run(uuid_on(arguments.members, instance, *to));
    WEFT_TRY(uuid);
    search->uuid = *uuid;
  }
  const Result<Config> config = load_config(instance.config_file());
  WEFT_TRY(config);
  // Otherwise the name's files and daemon are another array's, and stay as they are.
  const bool known_here = config->uuid.empty() || config->uuid == search->uuid;
  if (config->uuid == search->uuid)
    WEFT_TRY(check_not_a_copy(instance, *config, arguments.members));
  WEFT_TRY(check_name_unused(*to, search->uuid));
  WEFT_TRY(to->prepare());
  const Result<Fd> new_lock = to->lock({});
  WEFT_TRY(new_lock);
  const Result<Fd> old_lock = known_here ? instance.lock({}) : Fd();
  WEFT_TRY(old_lock);
  if (known_here && waiting_device(instance.name())) {
    return fail(Errc::kBusy, "{0} still has a block device; remove that first: weft stop {0}",
                instance.name());
  }

  const Result<Report> report = (*ring)->run(rename_members(instance, *to, *search));
  WEFT_TRY(report);
  WEFT_TRY(move_memory(instance, *to, report->uuid));
  if (known_here) WEFT_TRY(move_files(instance, *to));
  WEFT_TRY(
      update_config(to->config_file(), edits_to_remember(report->uuid, member_paths(*report))));
  std::string message = fmt::format("Renamed {} to {}.", instance.name(), to->name());
  if (known_here && instance.folders().system) {
    message +=
        fmt::format(" Change whatever names weft@{0}.service or /dev/weft/{0}.", instance.name());
  }
  report_done(*to, arguments, message);
  return {};
}

Result<std::string> name_of_uuid(const std::string& uuid, const std::vector<std::string>& members) {
  for (const std::string& name : Folders::from_environment().array_names()) {
    const Result<Config> config = load_config(Instance::of(name)->config_file());
    if (config && config->uuid == uuid) return name;
  }
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  std::optional<Examination> newest;
  const std::vector<std::string> paths = members.empty() ? devices_to_scan() : members;
  for (Result<Examined>& disk : (*ring)->run(examine_members(paths, least_member_timeout()))) {
    if (!disk || disk->label.array.uuid != uuid) continue;
    if (!newest || disk->label.generation > newest->generation) newest = std::move(disk->label);
  }
  if (newest) return newest->array.name;
  return fail(Errc::kNotFound, "found no array with the UUID {}; 'weft scan' lists those there are",
              uuid);
}

}  // namespace weft
