// What the daemon tells a service manager. Without one it does nothing.
#pragma once

#include <string>

#include "daemon/worker.h"
#include "lib/runtime/sync.h"

namespace weft {

// Whether a service manager started this process and listens to it.
bool supervised();

class ServiceManager {
 public:
  ServiceManager();

  // Feeds the watchdog until finish(). It runs on the ring, so the watchdog bites if that hangs.
  Task<> keep_alive();
  void ready();
  void status(const std::string& line);
  void stopping();
  void finish();

 private:
  enum class ServicePhase : u8 { kStarting, kServing, kStopping, kFinished };
  void send(std::string message);

  ServicePhase phase_ = ServicePhase::kStarting;
  std::string status_;
  Signal finished_;
  Worker sender_;  // The manager's socket may block.
};

}  // namespace weft
