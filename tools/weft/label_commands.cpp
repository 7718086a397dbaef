// The commands that work on labels, with no daemon: examine and scan.
#include <algorithm>

#include "lib/admin/standby_file.h"
#include "lib/admin/standby_mark.h"
#include "lib/admin/timeouts.h"
#include "lib/base/text.h"
#include "lib/io/uri.h"
#include "lib/runtime/ring.h"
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

Task<Result<StandbyMark>> mark_at(std::string path, Duration timeout) {
  const Result<DiskPtr> disk = co_await open_disk(std::move(path), peek_options(timeout));
  if (!disk) co_return disk.error();
  co_return co_await read_standby_mark(*disk);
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
      {"generation",
       fmt::format("{}, {}", label.generation,
                   label.clean ? "stopped in order" : "in use, or not stopped in order")},
      {"size", format_size(array.size)},
      {"geometry", describe_geometry(array.geometry)},
      {"journal", format_size(label.journal_bytes)},
      {"data area", fmt::format("{} at offset {}", format_size(label.data_area.length),
                                label.data_area.offset)}};
  if (label.segmented)
    rows.push_back(
        {"segments", format_size(label.spare_bytes) + " of spare places for overwrites"});
  if (!member.disk.model.empty()) rows.push_back({"model", member.disk.model});
  if (!member.disk.serial.empty()) rows.push_back({"serial", member.disk.serial});
  if (!member.disk.by_id.empty()) rows.push_back({"by-id", member.disk.by_id});
  if (array.next_geometry) rows.push_back({"becoming", describe_geometry(*array.next_geometry)});
  if (array.job) rows.push_back({"job", describe(*array.job)});
  return fmt::format("{}:\n{}\nThe members, as this one last knew them:\n{}",
                     printable(member.path), table(rows), member_table(array));
}

}  // namespace

Status examine_command(const Arguments& arguments) {
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  const std::string path = absolute_member(arguments.member);
  const Duration timeout = least_member_timeout();
  const Result<Examined> member = (*ring)->run(examine_member(path, timeout));
  if (!member && holds_no_label(path, member.error())) {
    const Result<StandbyMark> mark = (*ring)->run(mark_at(path, timeout));
    if (mark) {
      return fail(Errc::kNotFound,
                  "{0} is a standby disk of array {1}, with no label yet; see: weft spare {1}",
                  path, array_with_standby(mark->id).value_or(mark->array_name));
    }
    return fail(Errc::kNotFound, "{}; 'weft scan' lists the disks that do", member.error().message);
  }
  WEFT_TRY(member);
  print(arguments.json ? examination_json(*member) : examination_text(*member));
  return {};
}

Status scan_command(const Arguments& arguments) {
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  std::vector<Examined> found;
  size_t forbidden = 0;
  const bool named = !arguments.members.empty();
  const std::vector<std::string> paths = named ? arguments.members : devices_to_scan();
  std::vector<Result<Examined>> disks =
      (*ring)->run(examine_members(paths, least_member_timeout(), arguments.json));
  for (size_t i = 0; i < disks.size(); ++i) {
    if (disks[i]) {
      found.push_back(std::move(*disks[i]));
    } else if (const Errc code = disks[i].error().code; code == Errc::kPermission) {
      ++forbidden;
    } else if (named
                   ? !holds_no_label(paths[i], disks[i].error())
                   : code == Errc::kCorrupt || code == Errc::kUnsupported || code == Errc::kGone) {
      warn(with_remedy(disks[i].error()).message);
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
    const auto supersedes = [](const Examined& a, const Examined& b) {
      return a.label.array.uuid == b.label.array.uuid && a.label.slot == b.label.slot &&
             a.label.generation != b.label.generation;
    };
    if (std::ranges::adjacent_find(found, supersedes) != found.end()) {
      print(
          "\nOf two disks in one slot, the one with the lower generation is out of date.\n"
          "  if it has been replaced, to wipe it: weft destroy ARRAY MEMBER\n");
    }
  }
  return {};
}

}  // namespace weft
