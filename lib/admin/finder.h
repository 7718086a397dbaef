// Finding an array's members by their labels.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "lib/admin/path_lookup.h"
#include "lib/array/offline.h"
#include "lib/io/open_disk.h"
#include "lib/io/sysfs.h"
#include "lib/runtime/sync.h"

namespace weft {

// The block devices that could be members, or what the patterns in $WEFT_DEVICES match.
std::vector<std::string> devices_to_scan();

// Whether a disk that is not at one of these paths may be among those devices.
bool worth_scanning(const std::vector<std::string>& named);

// Nothing local is claimed, or opened for writing, until its label has named this array.
// A member that is slow to answer holds up no other: it is handed out by a later call.
class Finder {
 public:
  struct Search {
    std::string name;
    std::string uuid{};  // Empty if any array of that name will do.
    std::vector<std::string> paths;
    bool only_paths = false;  // Neither scan, nor look where the labels say that members were.
    DiskOptions disk{};
    LastUse last_use{};
    bool take_reused = false;  // Also disks that hold something else now.
    bool every_disk = false;   // Also wait for slow ones that the array can do without.
    Duration remote_timeout = Duration::max();  // For exports, if it is less than `disk` says.

    [[nodiscard]] ArrayChoice choice() const { return {name, uuid, last_use, only_paths}; }
  };
  struct Problem {
    std::string path;
    Error error;
  };
  struct FoundMembers {
    std::vector<DiskPtr> disks;
    std::optional<Report> report;  // As survey() gives it, if it does.
    // Whether every member that holds data, and is neither failed nor offline, is among the disks.
    [[nodiscard]] bool complete() const;
  };

  explicit Finder(Search search);
  // Ends every wait for a member, now and later.
  void give_up();
  [[nodiscard]] bool given_up() const { return giving_up_.stop_requested(); }
  // Must finish before the finder is destroyed.
  Task<> close();

  // Adds what can be found now, looking no further than it must.
  Task<> gather(FoundMembers& gathering);
  // Whether they are complete, and are the disks that this machine last used, as far as it knows.
  // Otherwise they may be copies, and the originals late or under other names.
  [[nodiscard]] bool is_satisfied_by(const FoundMembers& found) const;
  // Members that are not among `held`. It waits at most `patience` for them.
  Task<std::vector<DiskPtr>> find(std::vector<std::string> held, std::vector<std::string> last_seen,
                                  Duration patience);
  // From now on only this array will do, under any name.
  void insist_on(std::string uuid) { search_.uuid = std::move(uuid); }
  [[nodiscard]] const Search& search() const { return search_; }
  // Looks at this path too from now on.
  void add_path(const std::string& path);
  // Tries this block device at the next look, whatever it was found to be before.
  void retry(dev_t device);
  // Why paths that were named, not merely scanned, gave no member when they were last tried.
  // `unsupported` adds the scanned ones that this Weft cannot read, which may be any array's, and
  // those that have a label and are refused.
  [[nodiscard]] std::vector<Problem> problems(bool unsupported = false) const;
  // Whether the newest label among `found` has the disk at `path` as out, or no longer has it.
  Task<bool> has_left(std::string path, const FoundMembers& found) const;

 private:
  struct PathProbe {
    [[nodiscard]] bool is_found() const { return disk && listed; }

    bool listed = false;  // By the last look.
    bool named = false;
    bool in_progress = false;
    bool changed = false;  // Since the last attempt began.
    DeviceStamp stamp{};
    Instant next_try{};
    Duration back_off{};
    std::optional<Error> error;
    std::string member_uuid;  // These two are from its label, if that has named this array.
    u64 generation = 0;
    DiskPtr disk;  // Found, and not yet handed out.
  };

  Task<> add_to(FoundMembers& gathering, std::vector<DiskPtr> found) const;
  Task<std::vector<DiskPtr>> collect(Instant deadline);
  Task<std::vector<DiskPtr>> look(std::vector<std::string> held, std::vector<std::string> named,
                                  bool scan, Duration patience);
  Task<> attempt(std::string path, PathProbe& candidate);
  Task<std::map<std::string, bool>> list_candidates(std::vector<std::string> held,
                                                    std::vector<std::string> named, bool scan,
                                                    std::map<std::string, PathTarget>& targets);
  Task<Result<DiskPtr>> open_if_ours(std::string path, PathProbe& candidate);
  Task<Status> check_label(DiskPtr disk, PathProbe& candidate);

  Search search_;
  PathLookup lookup_;
  std::map<std::string, PathProbe> candidates_;
  std::map<std::string, DeviceStamp> handed_out_;  // What each path led to then.
  size_t opens_in_flight_ = 0;
  // The last label read while any is being opened, which saves decoding its geometry for the next.
  std::optional<Report> last_read_;
  std::stop_source giving_up_;
  Signal changed_;
  Group attempts_;
};

}  // namespace weft
