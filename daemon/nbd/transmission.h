// The requests of one connection, after its handshake.
#pragma once

#include "daemon/nbd/client_channel.h"
#include "daemon/nbd/memory_quota.h"
#include "daemon/nbd/protocol.h"
#include "daemon/nbd/write_order.h"
#include "lib/io/block_device.h"

namespace weft::nbd {

// What all connections share.
struct Export {
  explicit Export(BlockDevice& served) : device(&served) {}

  BlockDevice* device;
  Pool pool;
  WriteOrder order;
};

// Returns when the client has left or the socket was stopped, and the device has nothing of it.
Task<> transmit(Export& served, ClientChannel& channel, Agreement agreement);

}  // namespace weft::nbd
