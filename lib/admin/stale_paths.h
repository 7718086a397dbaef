// Device names shift. This keeps a member that is out from being called by another disk's.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <stop_token>
#include <string>

#include "lib/array/report.h"
#include "lib/io/sysfs.h"
#include "lib/runtime/sync.h"

namespace weft {

// A path is stale if it leads to a block device that cannot be shown to be the member's. One that
// leads nowhere is not, and neither is a file's or an export's.
class StalePaths {
 public:
  explicit StalePaths(std::function<Duration()> timeout) : timeout_(std::move(timeout)) {}

  // Learns which devices the members that are in lie on, so that those need not be read once they
  // fail. It does not block.
  void note(const Report& report);
  // Empties the stale paths of `report`. A disk that is slow to answer holds it up only briefly,
  // and only once.
  Task<> clear_in(Report& report);

  // These two go by what is known already, and do not block.
  void clear_in(Event& event) const;
  // For a sentence that names members as "slot 3 (PATH)".
  void clear_in(std::string& text) const;

  // The paths of the members that were in, and on this device, when last noted.
  [[nodiscard]] std::vector<std::string> members_on(dev_t device) const;

  // Must finish before this is destroyed.
  Task<> close();

 private:
  struct PathVerdict {
    bool out = false;
    bool stale = false;
    std::optional<DeviceStamp> own{};     // What the path led to while the member was in.
    std::optional<DeviceStamp> judged{};  // What it led to when `stale` was settled.
    std::optional<Instant> checking{};    // Until when the check under way is waited for.
  };
  using VerdictPtr = std::shared_ptr<PathVerdict>;

  Task<> check(MemberReport member, std::string array, VerdictPtr verdict);
  Task<std::optional<bool>> holds_member(dev_t device, MemberReport member, std::string array);

  std::function<Duration()> timeout_;
  std::stop_source closing_;
  std::map<std::pair<std::string, std::string>, VerdictPtr> verdicts_;  // By path and member UUID.
  Signal checked_;
  Group checks_;
};

}  // namespace weft
