// NAME.standby: the list of an array's standby disks. Everything here may block.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/admin/instance.h"
#include "lib/admin/standby_report.h"

namespace weft {

struct StandbyList {
  std::string array_uuid{};
  std::vector<StandbyReport> disks{};  // Their states are not kept.
};

// Safe on any bytes. An error names `file` and the line.
Result<StandbyList> parse_standby_list(std::string_view bytes, const std::string& file);
// None if there is no file, or it is that of another array of the same name.
Result<std::vector<StandbyReport>> load_standbys(const Instance& instance,
                                                 const std::string& array_uuid);
// An empty list removes the file.
Status save_standbys(const Instance& instance, const StandbyList& list);

// The array on this machine that lists the disk with this id.
std::optional<std::string> array_with_standby(const std::string& id);

}  // namespace weft
