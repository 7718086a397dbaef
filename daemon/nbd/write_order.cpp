#include "daemon/nbd/write_order.h"

#include <algorithm>

namespace weft::nbd {

Task<Status> WriteOrder::run(Client& client, ArrayOffset offset, u64 length, Task<Status> change) {
  if (client.abandoned && overtaken(client)) co_return fail(Errc::kShutdown, "the client has left");
  ++admitted_;
  client.seen = admitted_;
  const auto entry = running_.insert(running_.end(), {&client, offset, offset + length});
  ++client.running;
  while (running_.size() != client.running && must_wait(entry)) co_await finished_.wait();
  Status status = co_await change;
  --client.running;
  running_.erase(entry);
  finished_.notify_all();
  co_return status;
}

bool WriteOrder::must_wait(std::list<RunningWrite>::const_iterator entry) const {
  return std::any_of(running_.begin(), entry, [&](const RunningWrite& earlier) {
    return earlier.client != entry->client && earlier.begin < entry->end &&
           entry->begin < earlier.end;
  });
}

}  // namespace weft::nbd
