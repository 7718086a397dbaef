// After a comment, the first line is the array's UUID. Each other is a disk's id, size, path,
// model, serial number, by-id path and hardware id, percent-encoded and separated by tabs.
#include "lib/admin/standby_file.h"

#include <algorithm>

#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

constexpr size_t kStandbyFields = 7;

Result<StandbyList> load_standby_list(const Instance& instance) {
  const Result<std::string> bytes = read_small_file(instance.standby_file());
  WEFT_TRY(bytes);
  return parse_standby_list(*bytes, instance.standby_file());
}

}  // namespace

Result<StandbyList> parse_standby_list(std::string_view bytes, const std::string& file) {
  StandbyList list;
  size_t number = 0;
  for (const std::string& line : split(bytes, '\n')) {
    ++number;
    if (line.empty() || line.starts_with('#')) continue;
    if (list.array_uuid.empty() && is_uuid(line)) {
      list.array_uuid = line;
      continue;
    }
    std::vector<std::string> fields = split(line + '\t', '\t');
    for (std::string& field : fields) field = percent_decode(field);
    const std::optional<u64> size =
        fields.size() < kStandbyFields ? std::nullopt : number_in(fields[1]);
    if (list.array_uuid.empty() || !size || !is_uuid(fields[0])) {
      return fail(Errc::kCorrupt,
                  "{}:{}: this list of standby disks is damaged; remove the file, start the array "
                  "anew, and add them again with 'weft spare --force'",
                  file, number);
    }
    list.disks.push_back(
        {fields[0], fields[2], *size, {fields[3], fields[4], fields[5], fields[6]}});
  }
  return list;
}

Result<std::vector<StandbyReport>> load_standbys(const Instance& instance,
                                                 const std::string& array_uuid) {
  Result<StandbyList> list = load_standby_list(instance);
  WEFT_TRY(list);
  if (list->array_uuid != array_uuid) list->disks.clear();
  return std::move(list->disks);
}

Status save_standbys(const Instance& instance, const StandbyList& list) {
  std::string text = "# Weft keeps this up to date. Change it with 'weft spare'.\n";
  text += list.array_uuid + '\n';
  for (const StandbyReport& standby : list.disks) {
    const DiskIdentity& disk = standby.disk;
    text += fmt::format("{}\t{}", standby.id, standby.size);
    for (const std::string& field :
         {standby.path, disk.model, disk.serial, disk.by_id, disk.hardware_id})
      text += '\t' + percent_encode(field);
    text += '\n';
  }
  StagedFile staged(instance.standby_file());
  WEFT_TRY(staged.lock());
  WEFT_TRY(staged.write(text));
  WEFT_TRY(staged.commit());
  // Only now, since the commit is durable and this is not.
  if (list.disks.empty()) unlink(instance.standby_file().c_str());
  return {};
}

std::optional<std::string> array_with_standby(const std::string& id) {
  for (const std::string& name : Folders::from_environment().array_names()) {
    const Result<StandbyList> list = load_standby_list(*Instance::of(name));
    if (list && std::ranges::count(list->disks, id, &StandbyReport::id) != 0) return name;
  }
  return std::nullopt;
}

}  // namespace weft
