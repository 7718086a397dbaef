// Keeps a write that its client gave up on from undoing a newer one.
//
// A client that loses patience closes the connection and sends the write again on another. The
// first copy is then in one of two places:
// 1. In the device. A write waits for earlier ones from other connections that it overlaps.
// 2. Still queued, in the socket or here. A write is refused if its connection has been abandoned
//    and another has written since it was last seen alive.
//
// A connection that ends with NBD_CMD_DISC is not abandoned: all of its writes run.
#pragma once

#include <list>

#include "lib/base/units.h"
#include "lib/runtime/sync.h"

namespace weft::nbd {

class WriteOrder {
 public:
  // One connection.
  struct Client {
    u64 seen = 0;  // The writes that had been admitted when it was last known to be alive.
    size_t running = 0;
    bool abandoned = false;  // Must be up to date in run(), if the client has been overtaken.
  };

  [[nodiscard]] Client new_client() const { return {.seen = admitted_}; }
  // Whether another connection has written since this one did.
  [[nodiscard]] bool overtaken(const Client& client) const { return client.seen != admitted_; }

  // Runs `change`, which writes or zeroes this range, in its turn or not at all.
  Task<Status> run(Client& client, ArrayOffset offset, u64 length, Task<Status> change);

 private:
  struct RunningWrite {
    const Client* client;
    ArrayOffset begin;
    ArrayOffset end;
  };

  [[nodiscard]] bool must_wait(std::list<RunningWrite>::const_iterator entry) const;

  std::list<RunningWrite> running_;  // Oldest first.
  u64 admitted_ = 0;
  Signal finished_;
};

}  // namespace weft::nbd
