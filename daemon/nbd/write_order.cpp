#include "daemon/nbd/write_order.h"

#include <algorithm>

namespace weft::nbd {

Task<Status> WriteOrder::run(Writer& writer, ArrayOffset offset, u64 length, Task<Status> change) {
  if (writer.seen != admitted_ && writer.socket->abandoned()) {
    co_return fail(Errc::kShutdown, "the client has left");
  }
  ++admitted_;
  writer.seen = admitted_;
  const auto entry = running_.insert(running_.end(), {&writer, offset, offset + length});
  ++writer.running;
  while (running_.size() != writer.running && must_wait(entry)) co_await finished_.wait();
  Status status = co_await change;
  --writer.running;
  running_.erase(entry);
  finished_.notify_all();
  co_return status;
}

bool WriteOrder::must_wait(std::list<RunningWrite>::const_iterator entry) const {
  return std::any_of(running_.begin(), entry, [&](const RunningWrite& earlier) {
    return earlier.writer != entry->writer && earlier.begin < entry->end &&
           entry->begin < earlier.end;
  });
}

}  // namespace weft::nbd
