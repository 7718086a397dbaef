// One standby disk while its array runs: finding it, holding it, and noticing that it has gone.
#pragma once

#include <stop_token>
#include <string>

#include "daemon/array_host.h"
#include "lib/admin/standby_report.h"

namespace weft {

class Standby {
 public:
  struct StandbyContext {
    const Config& config;
    ArrayHost& host;
    Engine& engine;
    std::string array_name;
    std::string array_uuid;
    std::stop_token stopping;
  };

  // `context` must outlive this.
  Standby(const StandbyContext& context, StandbyReport report)
      : context_(context), report_(std::move(report)) {}

  [[nodiscard]] const StandbyReport& report() const { return report_; }
  // Why it is missing or unusable.
  [[nodiscard]] const std::string& problem() const { return problem_; }
  // It is a member now, or has been removed.
  [[nodiscard]] bool retired() const { return retired_; }
  void retire();
  // Ends the pause before the next scan for it, and before the array is offered it again.
  void scan_soon() { next_scan_ = {}; }
  void forgive() { next_use_ = {}; }

  // These take turns.

  // Writes its mark, and holds the disk.
  Task<Status> enlist(DiskPtr disk);
  // Looks for it, or checks that it is still there. Call it every second or two.
  Task<> tend();
  // Gives it to the array, if it still is that standby disk. It is then retired.
  Task<Status> join(Slot slot);
  // Takes its mark off, lets go of it and retires it, even if that fails.
  Task<Status> dismiss();

 private:
  Task<Status> look();
  Task<Status> hold(DiskPtr disk);
  Task<Status> check(bool probing);
  Task<Result<DeviceStamp>> stamp(std::string path) const;
  [[nodiscard]] bool is_member(const std::string& uuid, const std::string& path) const;
  void set_aside(StandbyState state, const Error& cause);

  const StandbyContext& context_;
  StandbyReport report_;
  std::string problem_;
  bool retired_ = false;
  DiskPtr disk_;  // While it is ready or unusable.
  DeviceStamp stamp_;
  Instant last_probe_{};
  Instant next_scan_{};
  Instant next_use_{};
  Semaphore turn_;
};

}  // namespace weft
