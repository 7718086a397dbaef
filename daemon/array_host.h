// The daemon as its array sees it: where members are found, and where events go.
#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "daemon/logger.h"
#include "daemon/memory_file.h"
#include "daemon/notifier.h"
#include "lib/admin/control_protocol.h"
#include "lib/admin/finder.h"
#include "lib/admin/history.h"
#include "lib/admin/instance.h"
#include "lib/admin/serve_options.h"
#include "lib/admin/stale_paths.h"
#include "lib/jobs/engine.h"
#include "lib/store/heartbeat.h"

namespace weft {

class ArrayHost final : public Host {
 public:
  // `config` is what is in force, and is read anew at each use. If it sets no size for the cache,
  // it gets one when the array opens. All must outlive this.
  ArrayHost(const Instance& instance, const ServeOptions& options, Config& config, Logger& logger);

  // Gives late members until `deadline`, or until stop_waiting().
  Task<Result<std::unique_ptr<Engine>>> open_engine(Instant deadline);
  void stop_waiting() { finder_.give_up(); }
  // Must finish, after the engine has closed, before this is destroyed.
  Task<> close();

  Task<std::vector<DiskPtr>> find_members(std::vector<std::string> held,
                                          std::vector<std::string> last_seen) override;
  LastingMemory& memory() override { return *memory_; }
  void notify(const Event& told) override;
  // Notified with each event.
  Signal& eventful() { return eventful_; }
  // Of the notable kinds, also those that have not happened.
  [[nodiscard]] std::vector<EventCount> event_counts() const;

  // A block device has been added, changed or removed.
  void note_arrival(dev_t device) { finder_.retry(device); }
  StalePaths& stale_paths() { return stale_paths_; }

  [[nodiscard]] DiskOptions disk_options() const;
  // Opens a disk for this array's use. `overwrite` clears its ends at the first write.
  Task<Result<DiskPtr>> claim(std::string path, bool overwrite);
  // Looks there too for a member that goes missing.
  void look_at(const std::string& path) { finder_.add_path(path); }
  // Both of those, for a member that the operator named.
  Task<Result<DiskPtr>> open_member(std::string path, bool overwrite);
  // kRefused if a member holds something else now.
  static Task<Status> check_not_reused(DiskPtr disk);
  // Whether this machine knows another array by this name. It goes on remembering that one.
  [[nodiscard]] bool visiting() const { return visiting_; }
  // Says why disks with the array's labels are left alone, while it lacks a member.
  void add_warnings(Report& report) const;
  // Brings this machine's lists of the members up to date, in the background.
  void remember(const Report& report);
  // Returns once the history and the list of members are on file.
  Task<> save();
  // Sends a test event, waits for the event program and the mailer, and says who took it.
  Task<Result<std::string>> test_event();

 private:
  [[nodiscard]] Finder::Search search() const;
  Task<Status> check_problems(const Finder::FoundMembers& gathering) const;
  [[nodiscard]] Error explain(Error error) const;
  Task<Status> guard(Finder::FoundMembers& gathering);
  Task<Result<std::unique_ptr<Engine>>> open_on(Finder::FoundMembers& gathering);
  [[nodiscard]] std::string visitor_warning() const;
  void log_problems();
  void record(const Event& event);

  const Instance& instance_;
  const ServeOptions& options_;
  Config& config_;
  Logger& logger_;
  Finder finder_;
  StalePaths stale_paths_;
  Heartbeat heartbeat_;
  std::set<std::string> logged_problems_;
  std::unique_ptr<MemoryFile> memory_;
  std::string remembered_uuid_;
  std::vector<std::string> remembered_paths_;
  LastUse remembered_use_;
  bool visiting_ = false;
  Signal eventful_;
  std::map<std::string, u64, std::less<>> event_counts_;
  std::shared_ptr<HistoryWriter> history_;
  Worker files_;
  Notifier notifier_;
};

}  // namespace weft
