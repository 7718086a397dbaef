// An array's state in plain words: what is wrong, and which command mends it.
#pragma once

#include <string>

#include "tools/weft/array_view.h"

namespace weft {

inline constexpr const char* kNoArrays =
    "There are no arrays. 'weft create' makes one, and 'weft scan' looks for them on disks.\n";

// With `earlier`, a report from `interval` ago, it shows throughput too.
std::string status_page(const ArrayView& view, const Report* earlier = nullptr,
                        Duration interval = {});

std::string member_table(const Report& report, const Report* earlier = nullptr,
                         Duration interval = {});
std::string standby_table(const std::vector<StandbyReport>& standbys);
// "rebuild: 42% done, 120 MiB/s, 3 min left".
std::string describe(const JobReport& job);
std::string describe(const JobOutcome& outcome);

}  // namespace weft
