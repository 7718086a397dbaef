#include "tools/weft/standby_lookup.h"

#include "lib/base/text.h"
#include "lib/system/files.h"
#include "tools/weft/member_lookup.h"

namespace weft {

Result<StandbyReport> standby_named(const ArrayView& view, const std::string& name) {
  const std::string path = absolute_member(name);
  std::vector<StandbyReport> found;
  for (const StandbyReport& standby : view.standbys) {
    // The name of one that is missing may have passed to another disk, whose aliases those are.
    const bool at_path = standby.state == StandbyState::kMissing ? standby.path == path
                                                                 : are_aliases(standby.path, path);
    if (at_path || is_disk_named(standby.disk, name) || lower(name) == standby.id)
      found.push_back(standby);
  }
  if (found.size() == 1) return found[0];
  if (found.empty()) {
    return fail(Errc::kNotFound, "{0} is not a standby disk of {1}; 'weft spare {1}' lists them",
                name, view.report.name);
  }
  return fail(Errc::kRefused,
              "{0} fits several standby disks of {1}; name the UUID that 'weft spare {1} --json' "
              "shows",
              name, view.report.name);
}

}  // namespace weft
