// Where an array's sockets and files lie, and the lock that allows one daemon a name.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "lib/base/result.h"
#include "lib/runtime/fd.h"

namespace weft {

// Empty if it is not set.
std::string environment(const char* variable);

// In the form that Weft prints, in either case.
bool is_uuid(std::string_view text);

struct Folders {
  static Folders from_environment();

  // The arrays that have a settings file or a control socket, sorted.
  [[nodiscard]] std::vector<std::string> array_names() const;

  std::string runtime;
  std::string config;
  std::string state{};
  bool system = false;  // They are the ones that weft@.service uses.
};

class Instance {
 public:
  // Refuses a name that could not be part of a file's, a unit's and a URI's.
  static Result<Instance> of(const std::string& name);

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] const Folders& folders() const { return folders_; }

  [[nodiscard]] std::string nbd_socket() const { return in_runtime(".nbd"); }
  [[nodiscard]] std::string control_socket() const { return in_runtime(".ctl"); }
  [[nodiscard]] std::string memory_file() const { return in_runtime(".mem"); }
  [[nodiscard]] std::string lock_file() const { return in_runtime(".lock"); }
  [[nodiscard]] std::string log_file() const { return in_runtime(".log"); }
  // What `weft start` was given, for a daemon that systemd starts.
  [[nodiscard]] std::string arguments_file() const { return in_runtime(".args"); }
  [[nodiscard]] std::string config_file() const { return folders_.config + "/" + name_ + ".toml"; }
  [[nodiscard]] std::string standby_file() const {
    return folders_.config + "/" + name_ + ".standby";
  }
  [[nodiscard]] std::string history_file() const {
    return folders_.state + "/" + name_ + ".events";
  }
  [[nodiscard]] std::string last_use_file() const {
    return folders_.state + "/" + name_ + ".disks";
  }
  [[nodiscard]] std::string uri() const;

  // Makes the runtime folder, and checks that sockets fit in it.
  [[nodiscard]] Status prepare() const;
  // Held by the daemon, and by whatever must not run beside it, until the descriptor is closed.
  // kBusy if it is not free within `patience`.
  [[nodiscard]] Result<Fd> lock(Duration patience) const;
  // The process that holds the lock, which must not be this one; 0 if it is in another namespace.
  [[nodiscard]] std::optional<pid_t> holder() const;

  // Says that there is no such array, and what may have been meant.
  [[nodiscard]] Error unknown() const;

 private:
  [[nodiscard]] std::string in_runtime(const char* suffix) const {
    return folders_.runtime + "/" + name_ + suffix;
  }

  std::string name_;
  Folders folders_;
};

}  // namespace weft
