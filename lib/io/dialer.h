// Looking for absent remote members again and again, without waiting for the ones that are silent.
#pragma once

#include <map>

#include "lib/io/open_disk.h"
#include "lib/io/sync.h"

namespace weft {

class Dialer {
 public:
  // The pause after a failed attempt doubles from the first to the longest.
  static constexpr Duration kFirstPause = std::chrono::milliseconds(500);
  static constexpr Duration kLongestPause = std::chrono::seconds(8);

  // As open_disk(), but it waits at most `patience`; the attempt goes on, and a later call gets its
  // disk. During the pause after a failure it gives that failure again at once.
  Task<Result<DiskPtr>> open(std::string uri, DiskOptions options, Duration patience);
  // Ends the attempts under way. It must finish before the dialer is destroyed.
  Task<> stop();

 private:
  struct Line {
    bool dialing = false;
    Result<DiskPtr> outcome = Error{};
    Instant next = Instant::min();
    Duration pause = kFirstPause;
  };

  Task<> dial(Line& line, std::string uri, DiskOptions options);

  std::map<std::string, Line> lines_;
  Group attempts_;
  Signal ended_;
  std::stop_source stopping_;
};

}  // namespace weft
