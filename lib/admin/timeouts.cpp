#include "lib/admin/timeouts.h"

#include <algorithm>

#include "lib/admin/config_file.h"
#include "lib/base/text.h"

namespace weft {

Duration member_timeout_of(const Instance& instance) {
  const Result<Config> config = load_config(instance.config_file());
  return (config ? config->array : Settings()).member_timeout;
}

Duration least_member_timeout() {
  std::vector<Duration> timeouts;
  for (const std::string& name : Folders::from_environment().array_names())
    timeouts.push_back(member_timeout_of(*Instance::of(name)));
  return timeouts.empty() ? Settings().member_timeout : std::ranges::min(timeouts);
}

DiskOptions peek_options(Duration timeout, std::stop_token give_up) {
  return {.read_only = true,
          .exclusive = false,
          .timeout = [timeout] { return timeout; },
          .give_up = std::move(give_up)};
}

DiskOptions claim_options(Duration timeout) {
  return {.shared = true, .timeout = [timeout] { return timeout; }};
}

Error no_answer(const std::string& path, Duration timeout) {
  return fail(Errc::kGone, "{} did not answer within {}; check its disk and its connection", path,
              format_seconds(std::chrono::duration<double>(timeout).count()));
}

}  // namespace weft
