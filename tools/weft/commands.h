// The commands that work on arrays. Each prints its own result.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/admin/control_protocol.h"
#include "lib/admin/instance.h"
#include "lib/admin/serve_options.h"
#include "tools/weft/geometry_flags.h"

namespace weft {

// The arguments of all of them; each command takes a few.
struct Arguments {
  std::string name;
  std::string new_name;
  std::string member;
  std::optional<std::string> only_member;
  std::string new_member;
  std::vector<std::string> members;  // Absolute.
  std::vector<std::string> removed;
  std::vector<std::string> assignments;
  std::string format;
  GeometryFlags geometry;
  ServeOptions serve;
  std::optional<u64> member_size;
  std::optional<u64> size;
  std::optional<u64> offset;
  std::optional<Duration> timeout;
  bool json = false;
  bool force = false;
  bool dry_run = false;
  bool regroup = false;
  bool watch = false;
  bool follow = false;
  bool test = false;
  bool check_only = false;
  bool cancel = false;
  bool nbd = false;
  bool ublk = false;
};

// Says what a command did, in words or as JSON.
void report_done(const Instance& instance, const Arguments& arguments, const std::string& message,
                 const std::optional<KeyValue>& field = {});

Status create_command(const Instance& instance, const Arguments& arguments);
Status destroy_command(const Instance& instance, const Arguments& arguments);
Status migrate_command(const Instance& instance, const Arguments& arguments);
Status upgrade_command(const Instance& instance, const Arguments& arguments);
Status spare_command(const Instance& instance, const Arguments& arguments);
Status list_command(const Arguments& arguments);

// service_commands.cpp
Status start_command(const Instance& instance, const Arguments& arguments);
Status stop_command(const Instance& instance, const Arguments& arguments);
Status attach_command(const Instance& instance, const Arguments& arguments);
Status detach_command(const Instance& instance, const Arguments& arguments);
Status set_command(const Instance& instance, const Arguments& arguments);
Status reload_command(const Instance& instance, const Arguments& arguments);

// member_commands.cpp
Status fail_command(const Instance& instance, const Arguments& arguments);
Status offline_command(const Instance& instance, const Arguments& arguments);
Status clear_command(const Instance& instance, const Arguments& arguments);
Status online_command(const Instance& instance, const Arguments& arguments);
Status replace_command(const Instance& instance, const Arguments& arguments);
Status rebuild_command(const Instance& instance, const Arguments& arguments);
Status scrub_command(const Instance& instance, const Arguments& arguments);
Status write_off_command(const Instance& instance, const Arguments& arguments);
Status pause_command(const Instance& instance, const Arguments& arguments);
Status resume_command(const Instance& instance, const Arguments& arguments);

// report_commands.cpp
Result<int> status_command(const Arguments& arguments);  // Gives the exit status.
Status wait_command(const Instance& instance, const Arguments& arguments);
Status events_command(const Instance& instance, const Arguments& arguments);
Status locate_command(const Instance& instance, const Arguments& arguments);

// rename_command.cpp
Status rename_command(const Instance& instance, const Arguments& arguments);
// From the settings files, or else the labels of `members` or of all disks.
Result<std::string> name_of_uuid(const std::string& uuid, const std::vector<std::string>& members);

// label_commands.cpp
Status examine_command(const Arguments& arguments);
Status scan_command(const Arguments& arguments);

}  // namespace weft
