// Where the daemon's diagnostics go: the journal under systemd, else standard error.
// Logging never blocks; lines that their reader does not take in time are counted and dropped.
#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "daemon/worker.h"
#include "lib/array/report.h"
#include "lib/base/log.h"

namespace weft {

class Logger {
 public:
  // Takes over log(). Make it before any other thread, and destroy it after.
  explicit Logger(std::string array);
  Logger(const Logger&) = delete;
  Logger& operator=(const Logger&) = delete;
  ~Logger();

  // With its kind and member as fields of the journal entry.
  void event(const Event& event);
  // Later lines go to `path`, which keeps about the last MiB. Standard output and error are closed,
  // which tells whoever reads them that the start is over.
  void move_to(std::string path);

 private:
  struct LogSink;
  void post(Level level, Event event);

  std::shared_ptr<LogSink> output_;
  std::atomic<u64> dropped_ = 0;
  Worker worker_;
};

}  // namespace weft
