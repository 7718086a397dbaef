// An array as the commands see it, running or not.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/admin/control_protocol.h"
#include "lib/admin/disk_names.h"
#include "lib/admin/finder.h"
#include "lib/admin/instance.h"

namespace weft {

inline constexpr int kExitAttention = 3;
inline constexpr int kExitUnavailable = 4;

struct ArrayView {
  // 0, kExitAttention or kExitUnavailable.
  [[nodiscard]] int exit_code() const;
  // As in force, if a daemon serves it.
  [[nodiscard]] Config config() const;

  Report report;                         // It has no geometry if no label could be read.
  std::optional<ServiceInfo> service{};  // While a daemon serves it.
  std::vector<Error> problems{};         // Why members of a stopped array could not be used.
  bool unknown = false;                  // Nothing could be learnt, for the reason in `problems`.
  std::vector<StandbyReport> standbys{};
};

// Asks the daemon. kShutdown if there is none.
Result<ArrayView> view_running(const Instance& instance);
// Asks the daemon, or else reads the labels. It makes a Ring of its own.
Result<ArrayView> view_array(const Instance& instance);
// The same for the array of that name, or with none for all, side by side. One that does not
// answer, or whose settings do not parse, is `unknown`.
Result<std::vector<ArrayView>> view_arrays(const std::string& name);

// For the members of an array that no daemon serves: `given`, or else wherever they are.
Result<Finder::Search> stopped_search(const Instance& instance,
                                      const std::vector<std::string>& given);

// A remembered member that still has the array's label; empty if none has.
Task<Result<std::string>> remaining_member(const Instance& instance);

// The member of a running array on this machine whose label this is, if that is in use and the
// label is from the array's present start.
Result<std::optional<MemberReport>> running_member(const Examination& label);

std::vector<std::string> paths_in_use(const Report& report);

}  // namespace weft
