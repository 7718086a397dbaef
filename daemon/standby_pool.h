// An array's standby disks: their list, and giving one to each member that is due.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "daemon/standby.h"

namespace weft {

class StandbyPool {
 public:
  // All must outlive this. A read-only array only lists its standby disks.
  StandbyPool(const Instance& instance, const Config& config, ArrayHost& host, Engine& engine,
              bool read_only);

  // Reads the list, and goes on in the background until stop().
  Task<> start();
  Task<> stop();

  // The caller has checked that the disk holds nothing, or may be overwritten.
  Task<Status> add(std::string path, bool check_only);
  // Gives a warning if the mark could not be wiped, and else an empty string.
  Task<Result<std::string>> remove(std::string id);
  [[nodiscard]] bool holds(const std::string& path) const;
  // For the operator, who names a disk that this holds.
  Task<Status> replace(Slot slot, std::string path);

  // Returns once each has been looked for, or after a moment.
  Task<> await_first_look();
  [[nodiscard]] std::vector<StandbyReport> list() const;
  void add_warnings(Report& report) const;
  // Block devices have changed.
  void note_arrival();
  // Tries again those that were missing or refused.
  void clear();

 private:
  using StandbyPtr = std::shared_ptr<Standby>;

  Task<> watch(StandbyPtr standby);
  Task<> serve_members();
  Task<Status> use(StandbyPtr standby, Slot slot);
  Task<Status> check_addable(DiskPtr disk) const;
  [[nodiscard]] Status check_changeable() const;
  [[nodiscard]] StandbyPtr first_that(const std::function<bool(const StandbyReport&)>& fits) const;
  [[nodiscard]] StandbyPtr held_at(const std::string& path) const;
  [[nodiscard]] bool stopping() const { return stopping_.stop_requested(); }
  Task<Status> save();

  const Instance& instance_;
  bool read_only_;
  std::stop_source stopping_;
  Standby::StandbyContext context_;
  std::vector<StandbyPtr> standbys_;
  Status loaded_;
  Status saved_;
  Semaphore saving_;
  Signal nudged_;  // It is time to look, or to stop.
  Signal looked_;
  Group tasks_;
};

}  // namespace weft
