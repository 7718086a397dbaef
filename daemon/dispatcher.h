// What the daemon does for each command, once its array is open.
#pragma once

#include <vector>

#include "daemon/array_host.h"
#include "daemon/exports.h"
#include "daemon/kernel/attachment.h"
#include "daemon/standby_pool.h"
#include "lib/admin/control_protocol.h"

namespace weft {

// The settings file, then what the command line overrides.
Result<Config> load_with_overrides(const Instance& instance,
                                   const std::vector<KeyValue>& overrides);
// Gives this thread's ring the number of threads that `config` asks for.
void apply_threads(const Config& config);

class Dispatcher {
 public:
  struct Context {
    const Instance& instance;
    ServeOptions& options;
    Config& config;
    ArrayHost& host;
    Engine& engine;
    Attachment& attachment;
    const Exports& exports;
    StandbyPool& standbys;
  };

  explicit Dispatcher(Context context)
      : context_(context), device_size_(context.engine.device().size()) {}

  // Any but kPing and kStop.
  Task<Result<ControlReply>> execute(ControlCommand command);
  // `driver` is a value of the attach setting, other than "off". Gives the device's path.
  Task<Result<std::string>> attach(std::string driver);
  // Gives the kernel device the array's size, if that has changed.
  Task<> follow_size();
  // The engine's, with the daemon's own warnings.
  [[nodiscard]] Report report() const;

 private:
  Task<Result<ControlReply>> status();
  Task<Result<ControlReply>> locate(ArrayOffset offset);
  Task<Result<ControlReply>> migrate(ControlCommand command);
  Task<Result<ControlReply>> upgrade(bool dry_run);
  Task<Result<std::string>> change_and_tell(ControlCommand command);
  Task<Status> change(ControlCommand command);
  Task<Status> admit(ControlCommand command);
  Task<Status> overwrite_reused(DiskPtr disk);
  Task<Status> set(std::vector<KeyValue> assignments);
  Task<Status> reload();
  Task<Status> configure(Config wanted, bool choose_cache);
  Task<Status> configure_with_default_cache(Settings& settings);

  Context context_;
  u64 device_size_;
  Semaphore configuring_;
};

}  // namespace weft
