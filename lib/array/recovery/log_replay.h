// Finds the blocks of the intent log that no update has settled. See journal/intent_log.h.
#pragma once

#include <map>
#include <set>
#include <vector>

#include "lib/array/volume/volume.h"

namespace weft {

class LogReplay {
 public:
  // Begins with the blocks that the last checkpoint carried.
  explicit LogReplay(const Membership& members);

  // Each committed batch in turn. Its manifest has `size` bytes.
  void add(const Manifest& manifest, u64 size);
  // The last batch may be torn. So a block that it logs counts only if it is found, and it does not
  // settle the blocks in `unstored`.
  Task<> add_last(const Manifest& manifest, u64 size, const std::set<ArrayBlock>& unstored);
  // Reads them all into `log`. kCorrupt if one is nowhere to be found, unless `force` is set.
  Task<Status> restore(IntentLog& log, bool force);

 private:
  struct LogSource {
    MemberId id;
    u64 journal_block = 0;
  };
  struct Unsettled {
    LoggedBlock logged;
    std::vector<LogSource> sources;
    Buffer contents{};  // Once they have been read.
  };

  [[nodiscard]] static std::vector<Unsettled> logged_in(const Manifest& manifest, u64 size);
  void settle(const Update& update, const std::set<ArrayBlock>& unstored = {});
  // Empty if no copy verifies.
  Task<Buffer> read(const Unsettled& block);

  const Membership& members_;
  std::map<ArrayBlock, Unsettled> blocks_;
};

}  // namespace weft
