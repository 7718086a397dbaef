#include "daemon/service_manager.h"

#include <systemd/sd-daemon.h>

#include <algorithm>

#include "lib/admin/instance.h"

namespace weft {

bool supervised() { return !environment("NOTIFY_SOCKET").empty(); }

ServiceManager::ServiceManager() : sender_(64, std::chrono::seconds(1)) {}

Task<> ServiceManager::keep_alive() {
  if (!supervised()) co_return;
  Duration period = std::chrono::seconds(5);
  if (u64 microseconds = 0; sd_watchdog_enabled(0, &microseconds) > 0) {
    period = std::min<Duration>(period, std::chrono::microseconds(microseconds / 4));
  }
  while (phase_ != ServicePhase::kFinished) {
    // Recovery and the last write-back take as long as the members need.
    send(phase_ == ServicePhase::kServing ? "WATCHDOG=1"
                                          : "WATCHDOG=1\nEXTEND_TIMEOUT_USEC=30000000");
    co_await finished_.wait_for(period);
  }
}

void ServiceManager::ready() {
  phase_ = ServicePhase::kServing;
  send("READY=1");
}

void ServiceManager::status(const std::string& line) {
  if (line == status_) return;
  status_ = line;
  send("STATUS=" + line);
}

void ServiceManager::stopping() {
  phase_ = ServicePhase::kStopping;
  send("STOPPING=1");
}

void ServiceManager::finish() {
  phase_ = ServicePhase::kFinished;
  finished_.notify_all();
}

void ServiceManager::send(std::string message) {
  sender_.post([message = std::move(message)] { sd_notify(0, message.c_str()); });
}

}  // namespace weft
