// weft destroy.
#include <algorithm>
#include <iostream>

#include "lib/admin/config_file.h"
#include "lib/admin/examiner.h"
#include "lib/admin/standby_file.h"
#include "lib/admin/standby_mark.h"
#include "lib/admin/standby_search.h"
#include "lib/admin/timeouts.h"
#include "lib/base/text.h"
#include "lib/kernel/waiting_device.h"
#include "lib/store/heartbeat.h"
#include "lib/system/files.h"
#include "tools/weft/array_view.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"

namespace weft {
namespace {

bool is_interactive() { return isatty(STDIN_FILENO) == 1 && isatty(STDERR_FILENO) == 1; }

Status confirm_destroy(const std::string& name, size_t members) {
  std::cerr << fmt::format("This ends all data of {} on {}. Type its name to go on: ", name,
                           counted(members, "member"));
  std::string answer;
  std::getline(std::cin, answer);
  if (trim(answer) == name) return {};
  return fail(Errc::kRefused, "that is not its name, so nothing was destroyed");
}

// Without --force it is all of the members that are there, or none.
Status check_reach(const Finder& finder, bool force) {
  for (const auto& [path, error] : finder.problems()) {
    if (error.code == Errc::kBusy) return error;
    if (!force && (error.code == Errc::kPermission || error.code == Errc::kGone)) {
      return Error{error.code,
                   with_remedy(error).message + "; to destroy the others anyway, add --force"};
    }
  }
  return {};
}

Task<Status> check_one_array(const std::vector<DiskPtr>& disks) {
  std::string uuid;
  for (const DiskPtr& disk : disks) {
    const Result<Examination> label = co_await examine(disk);
    if (!label) co_return label.error();
    if (uuid.empty()) uuid = label->array.uuid;
    if (label->array.uuid == uuid) continue;
    co_return fail(Errc::kRefused,
                   "{} and {} belong to two arrays of one name; name the members of just one",
                   disks[0]->path(), disk->path());
  }
  co_return Status();
}

// A copy is wiped only if it is named.
Task<Status> spare_copies(const Finder::Search& search, std::vector<DiskPtr>& disks) {
  const ArrayChoice choice = search.choice();
  Result<std::vector<DiskPtr>> own = co_await without_copies(choice, disks);
  if (!own && own.error().code != Errc::kRefused) co_return own.error();
  if (!own) {
    co_return fail(Errc::kRefused,
                   "some of the disks of {0} that were found are or may be copies; name those to "
                   "wipe: weft destroy {0} MEMBER...",
                   search.name);
  }
  for (const DiskPtr& disk : disks) {
    if (std::ranges::count(*own, disk) == 0)
      warn(fmt::format("not wiped: {} may be a copy", disk->path()));
  }
  disks = std::move(*own);
  co_return Status();
}

Task<Status> wipe_all(const std::vector<DiskPtr>& disks) {
  Group wipes;
  for (const DiskPtr& disk : disks) wipes.spawn(wipe_labels(disk));
  co_await wipes.join();
  co_return wipes.status();
}

Task<Status> find_and_wipe(StandbyReport standby, std::string array_uuid, DiskOptions options) {
  const Result<FoundStandby> found = co_await find_standby(standby, array_uuid, options, true);
  if (!found) co_return found.error();
  const Result<DiskPtr> disk = co_await open_disk(found->path, options);
  if (!disk) co_return disk.error();
  co_return co_await wipe_standby(*disk, standby, array_uuid);
}

Task<> wipe_or_warn(StandbyReport standby, std::string array_uuid, DiskOptions options) {
  const Status wiped = co_await find_and_wipe(standby, array_uuid, options);
  if (!wiped)
    warn(fmt::format("standby disk {} not wiped: {}", standby.path, wiped.error().message));
}

Task<> wipe_standbys(const Instance& instance) {
  const Result<Config> config = load_config(instance.config_file());
  if (!config) co_return;
  const Result<std::vector<StandbyReport>> standbys = load_standbys(instance, config->uuid);
  if (!standbys) co_return;
  Group wipes;
  for (const StandbyReport& standby : *standbys)
    wipes.spawn(wipe_or_warn(standby, config->uuid, claim_options(config->array.member_timeout)));
  co_await wipes.join();
}

Task<Result<size_t>> wipe_members(const Instance& instance, const Arguments& arguments,
                                  Finder::Search search) {
  search.disk.shared = true;
  search.every_disk = true;
  Finder finder(search);
  Finder::FoundMembers gathering;
  co_await finder.gather(gathering);
  co_await finder.close();
  if (gathering.disks.empty() && search.paths.empty()) co_return instance.unknown();
  if (search.only_paths && !finder.problems().empty()) co_return finder.problems()[0].error;
  WEFT_CO_TRY(check_reach(finder, arguments.force));
  WEFT_CO_TRY(co_await check_one_array(gathering.disks));
  if (!search.only_paths) WEFT_CO_TRY(co_await spare_copies(search, gathering.disks));
  Heartbeat heartbeat;
  WEFT_CO_TRY(co_await heartbeat.check(gathering.disks));
  if (!arguments.force && is_interactive()) {
    WEFT_CO_TRY(confirm_destroy(instance.name(), gathering.disks.size()));
  }
  WEFT_CO_TRY(remove_waiting_device(instance.name(), false));
  for (const auto& [path, error] : finder.problems()) warn("not wiped: " + error.message);
  WEFT_CO_TRY(co_await wipe_all(gathering.disks));
  co_return gathering.disks.size();
}

// All of them or none. Another array of the same name is no part of the running one either.
Task<Status> wipe_former_members(const Report& running, const Arguments& arguments,
                                 Duration timeout) {
  std::vector<DiskPtr> disks;
  const std::vector<Result<Examined>> named = co_await examine_members(arguments.members, timeout);
  for (const Result<Examined>& each : named) {
    if (!each) co_return each.error();
    const std::string& path = each->path;
    const Report& array = each->label.array;
    if (array.uuid != running.uuid && array.name != running.name) {
      co_return fail(Errc::kInvalid, "{} belongs to array {}, not {}", path, array.name,
                     running.name);
    }
    const auto member =
        std::ranges::find(running.members, each->label.member_uuid, &MemberReport::uuid);
    if (member != running.members.end() && !(member->spared && is_out(*member))) {
      co_return fail(Errc::kBusy,
                     "array {0} is running, and {1} has the label of its slot {2}; replace that "
                     "member first, or stop the array: weft stop {0}",
                     running.name, path, member->slot.value);
    }
    Result<DiskPtr> disk = co_await open_disk(path, claim_options(timeout));
    if (!disk) co_return disk.error();
    disks.push_back(std::move(*disk));
  }
  Heartbeat heartbeat;
  WEFT_CO_TRY(co_await heartbeat.check(disks));
  if (!arguments.force && is_interactive())
    WEFT_CO_TRY(confirm_destroy(running.name, disks.size()));
  co_return co_await wipe_all(disks);
}

Status destroy_former_members(const Instance& instance, const Arguments& arguments) {
  if (arguments.members.empty()) {
    return fail(Errc::kBusy, "array {0} is running; stop it first: weft stop {0}", instance.name());
  }
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  WEFT_TRY((*ring)->run(
      wipe_former_members(view->report, arguments, view->config().array.member_timeout)));
  report_done(instance, arguments,
              fmt::format("Wiped the labels from {} that {} no longer uses.",
                          counted(arguments.members.size(), "disk"), instance.name()));
  return {};
}

}  // namespace

Status destroy_command(const Instance& instance, const Arguments& arguments) {
  if (instance.holder()) return destroy_former_members(instance, arguments);
  Result<Finder::Search> search = stopped_search(instance, arguments.members);
  WEFT_TRY(search);
  search->take_reused = true;  // Only what is left of the labels is erased.
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  const Result<size_t> wiped = (*ring)->run(wipe_members(instance, arguments, *search));
  WEFT_TRY(wiped);
  // Given members may be those of another array of the same name, or only some of this one.
  if (const auto left = (*ring)->run(remaining_member(instance)); left && left->empty()) {
    (*ring)->run(wipe_standbys(instance));
    for (const std::string& file :
         {instance.config_file(), instance.standby_file(), instance.history_file(),
          instance.last_use_file(), instance.memory_file(), instance.log_file(),
          instance.log_file() + ".old", instance.arguments_file(), instance.nbd_socket(),
          instance.control_socket()}) {
      unlink(file.c_str());
    }
  }
  report_done(
      instance, arguments,
      fmt::format("Wiped the labels of {} from {}.", instance.name(), counted(*wiped, "member")));
  return {};
}

}  // namespace weft
