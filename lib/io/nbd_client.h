// Connecting to an NBD export with libnbd, and judging whether it can be a member.
#pragma once

#include <libnbd.h>

#include <memory>

#include "lib/base/result.h"
#include "lib/io/disk_options.h"

namespace weft {

struct NbdCloser {
  void operator()(nbd_handle* handle) const { nbd_close(handle); }
};
using NbdHandle = std::unique_ptr<nbd_handle, NbdCloser>;

struct NbdConnection {
  NbdHandle handle;
  u64 size = 0;
  u64 largest_request = 0;
};

// It blocks, for about `patience` at most.
Result<NbdConnection> connect_nbd(const std::string& uri, const DiskOptions& options,
                                  Duration patience);

// Takes leave of the server without waiting for it. Closing a handle any other way resets the
// connection, even when the process is killed, so that writes still queued here can never land.
void disconnect_nbd(NbdHandle handle);

// Why this thread's last call to libnbd failed.
std::string last_nbd_error();

}  // namespace weft
