// Finding an array's members by their labels.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "lib/array/offline.h"
#include "lib/io/open_disk.h"
#include "lib/io/sysfs.h"
#include "lib/runtime/sync.h"

namespace weft {

// The block devices that could be members, or what the patterns in $WEFT_DEVICES match.
std::vector<std::string> devices_to_scan();

// Reads a label without claiming the member or opening it for writing.
Task<Result<Examination>> examine_member(std::string member);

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

    [[nodiscard]] ArrayChoice choice() const { return {name, uuid, last_use, only_paths}; }
  };
  struct Problem {
    std::string path;
    Error error;
  };
  struct FoundMembers {
    std::vector<DiskPtr> disks;
    std::optional<Report> report;  // As survey() gives it, if it does.
    // Whether every member that holds data and has not failed is among the disks.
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

 private:
  struct PathProbe {
    bool named = false;
    bool in_progress = false;
    bool changed = false;  // Since the last attempt began.
    DeviceStamp stamp{};
    Instant next_try{};
    Duration back_off{};
    std::optional<Error> error;
    DiskPtr disk;  // Found, and not yet handed out.
  };

  Task<std::vector<DiskPtr>> look(std::vector<std::string> held, std::vector<std::string> named,
                                  bool scan, Duration patience);
  Task<> attempt(std::string path, PathProbe& candidate);
  Task<Result<DiskPtr>> open_if_ours(std::string path);
  Task<Status> check_label(DiskPtr disk);

  Search search_;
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
