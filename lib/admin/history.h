// An array's events, in a file that outlives the daemon and keeps only the newest.
#pragma once

#include <string>
#include <vector>

#include "lib/array/report.h"
#include "lib/base/result.h"

namespace weft {

inline constexpr size_t kMaxHistoryBytes = 256 * kKiB;

struct PastEvent {
  u64 number = 0;  // Rises by one with each event.
  Event event;
};

// Oldest first. It passes over a line that a crash left unfinished.
Result<std::vector<PastEvent>> read_history(const std::string& path);

// Local time, to the second.
std::string format_time(u64 seconds_since_1970);

// Its text, between the member that it concerns and that one's disk.
std::string describe(const Event& event);

// The one writer of a history file. It may block.
class HistoryWriter {
 public:
  explicit HistoryWriter(std::string path) : path_(std::move(path)) {}
  Status append(const Event& event);

 private:
  Status compact();

  std::string path_;
  u64 last_number_ = 0;
  size_t size_ = kMaxHistoryBytes;  // So that the first event reads the file and mends its end.
};

}  // namespace weft
