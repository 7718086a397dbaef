#include "lib/io/dialer.h"

#include <algorithm>

namespace weft {

Task<Result<DiskPtr>> Dialer::open(std::string uri, DiskOptions options, Duration patience) {
  if (stopping_.stop_requested()) co_return fail(Errc::kShutdown, "the array is stopping");
  Line& line = lines_[uri];
  if (!line.dialing && !line.outcome && now() >= line.next) {
    options.give_up = stopping_.get_token();
    attempts_.spawn(dial(line, uri, std::move(options)));
  }
  const Instant deadline = now() + patience;
  while (line.dialing && now() < deadline) co_await ended_.wait_until(deadline);
  if (line.outcome) co_return std::exchange(line.outcome, Error{});
  if (line.outcome.error().message.empty()) {
    co_return fail(Errc::kGone, "{} has not answered yet", uri);
  }
  co_return line.outcome;
}

// An export that answers but is not wanted is dialled again and again, so success pauses too.
Task<> Dialer::dial(Line& line, std::string uri, DiskOptions options) {
  line.dialing = true;
  line.outcome = co_await open_disk(std::move(uri), std::move(options));
  line.dialing = false;
  if (line.outcome) line.pause = kFirstPause;
  line.next = now() + line.pause;
  line.pause = std::min(2 * line.pause, kLongestPause);
  ended_.notify_all();
}

Task<> Dialer::stop() {
  stopping_.request_stop();
  co_await attempts_.join();
}

}  // namespace weft
