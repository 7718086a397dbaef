// The commands that work on labels, with no daemon: examine, scan and destroy.
#include <algorithm>
#include <iostream>

#include "lib/admin/config_file.h"
#include "lib/base/text.h"
#include "lib/io/identify.h"
#include "lib/io/uri.h"
#include "lib/kernel/waiting_device.h"
#include "lib/runtime/ring.h"
#include "lib/store/heartbeat.h"
#include "lib/system/files.h"
#include "lib/system/words.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/json_output.h"
#include "tools/weft/status_page.h"

namespace weft {
namespace {

std::string slot_of(const Examination& label) {
  return label.slot ? std::to_string(label.slot->value) : "none";
}

bool holds_no_label(const std::string& path, const Error& error) {
  return error.code == Errc::kNotFound && (is_uri(path) || exists(path));
}

std::string examination_text(const Examined& member) {
  const Examination& label = member.label;
  const Report& array = label.array;
  std::vector<TableRow> rows{
      {"array", fmt::format("{} ({})", array.name, array.uuid)},
      {"member", label.member_uuid},
      {"slot", slot_of(label)},
      {"format", fmt::format("version {}, {} of 4 label copies good", label.format_version,
                             label.good_copies)},
      {"generation", fmt::format("{}, {}", label.generation,
                                 label.clean ? "stopped in order" : "running, or cut off")},
      {"size", format_size(array.size)},
      {"geometry", describe_geometry(array.geometry)},
      {"journal", format_size(label.journal_bytes)},
      {"data area", fmt::format("{} at offset {}", format_size(label.data_area.length),
                                label.data_area.offset)}};
  if (!member.disk.model.empty()) rows.push_back({"model", member.disk.model});
  if (!member.disk.serial.empty()) rows.push_back({"serial", member.disk.serial});
  if (!member.disk.by_id.empty()) rows.push_back({"by-id", member.disk.by_id});
  if (array.next_geometry) rows.push_back({"becoming", describe_geometry(*array.next_geometry)});
  if (array.job) rows.push_back({"job", describe(*array.job)});
  return fmt::format("{}:\n{}\nThe members, as this one last knew them:\n{}",
                     printable(member.path), table(rows), member_table(array));
}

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

Task<Result<size_t>> wipe_members(const Instance& instance, const Arguments& arguments,
                                  Finder::Search search) {
  search.disk.shared = true;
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
  for (const DiskPtr& disk : gathering.disks) WEFT_CO_TRY(co_await wipe_labels(disk));
  co_return gathering.disks.size();
}

// All of them or none. Another array of the same name is no part of the running one either.
Task<Status> wipe_former_members(const Report& running, const Arguments& arguments) {
  std::vector<DiskPtr> disks;
  for (const std::string& path : arguments.members) {
    const Result<Examination> label = co_await examine_member(path);
    if (!label) co_return label.error();
    const Report& array = label->array;
    if (array.uuid != running.uuid && array.name != running.name) {
      co_return fail(Errc::kInvalid, "{} belongs to array {}, not {}", path, array.name,
                     running.name);
    }
    const auto member = std::ranges::find(running.members, label->member_uuid, &MemberReport::uuid);
    if (member != running.members.end() && !(member->spared && is_out(*member))) {
      co_return fail(Errc::kBusy,
                     "array {0} is running, and {1} has the label of its slot {2}; replace that "
                     "member first, or stop the array: weft stop {0}",
                     running.name, path, member->slot.value);
    }
    const DiskOptions options{.shared = true};
    Result<DiskPtr> disk = co_await open_disk(path, options);
    if (!disk) co_return disk.error();
    disks.push_back(std::move(*disk));
  }
  Heartbeat heartbeat;
  WEFT_CO_TRY(co_await heartbeat.check(disks));
  if (!arguments.force && is_interactive())
    WEFT_CO_TRY(confirm_destroy(running.name, disks.size()));
  for (const DiskPtr& disk : disks) WEFT_CO_TRY(co_await wipe_labels(disk));
  co_return Status();
}

Status destroy_former_members(const Instance& instance, const Arguments& arguments) {
  if (arguments.members.empty()) {
    return fail(Errc::kBusy, "array {0} is running; stop it first: weft stop {0}", instance.name());
  }
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  WEFT_TRY((*ring)->run(wipe_former_members(view->report, arguments)));
  report_done(instance, arguments,
              fmt::format("Wiped the labels from {} that {} no longer uses.",
                          counted(arguments.members.size(), "disk"), instance.name()));
  return {};
}

}  // namespace

Status examine_command(const Arguments& arguments) {
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  const std::string path = absolute_member(arguments.member);
  const Result<Examination> label = (*ring)->run(examine_member(path));
  if (!label && holds_no_label(path, label.error())) {
    return fail(Errc::kNotFound, "{}; 'weft scan' lists the disks that do", label.error().message);
  }
  WEFT_TRY(label);
  const Examined member{path, *label, identify_path(path)};
  print(arguments.json ? examination_json(member) : examination_text(member));
  return {};
}

Status scan_command(const Arguments& arguments) {
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  std::vector<Examined> found;
  size_t forbidden = 0;
  for (const std::string& path :
       arguments.members.empty() ? devices_to_scan() : arguments.members) {
    const Result<Examination> label = (*ring)->run(examine_member(path));
    if (label) {
      found.push_back({path, *label, identify_path(path)});
      if (!arguments.json) found.back().label.array.members = std::vector<MemberReport>();
    } else if (const Errc code = label.error().code; code == Errc::kPermission) {
      ++forbidden;
    } else if (arguments.members.empty() ? code == Errc::kCorrupt || code == Errc::kUnsupported
                                         : !holds_no_label(path, label.error())) {
      warn(with_remedy(label.error()).message);
    }
  }
  if (forbidden != 0) warn(counted(forbidden, "device") + " could not be read; try with sudo");
  std::ranges::sort(found, {}, [](const Examined& member) {
    return std::tie(member.label.array.name, member.label.array.uuid, member.label.slot);
  });
  std::vector<TableRow> rows{{"ARRAY", "UUID", "SLOT", "GENERATION", "MEMBER"}};
  const bool identified = std::ranges::any_of(
      found, [](const Examined& member) { return !describe_disk(member.disk).empty(); });
  if (identified) rows[0].insert(rows[0].end(), {"SERIAL", "MODEL"});
  for (const auto& [path, label, disk] : found) {
    rows.push_back({label.array.name, label.array.uuid, slot_of(label),
                    std::to_string(label.generation), path});
    if (identified)
      rows.back().insert(rows.back().end(), {or_dash(disk.serial), or_dash(disk.model)});
  }
  if (arguments.json) {
    write_examinations_json(found, print);
  } else {
    print(found.empty() ? "No Weft labels were found.\n" : table(rows));
  }
  return {};
}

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
    for (const std::string& file :
         {instance.config_file(), instance.history_file(), instance.last_use_file(),
          instance.memory_file(), instance.log_file(), instance.log_file() + ".old",
          instance.arguments_file(), instance.nbd_socket(), instance.control_socket()}) {
      unlink(file.c_str());
    }
  }
  report_done(
      instance, arguments,
      fmt::format("Wiped the labels of {} from {}.", instance.name(), counted(*wiped, "member")));
  return {};
}

}  // namespace weft
