// The fixed newstyle handshake.
#pragma once

#include "daemon/nbd/client_channel.h"
#include "daemon/nbd/protocol.h"
#include "lib/io/block_device.h"

namespace weft::nbd {

// With `tls`, the client learns nothing, not even the export's name, before it is authenticated.
// kGone if the client left; another error says why it was turned away.
Task<Result<Agreement>> shake_hands(ClientChannel& channel, const BlockDevice& device,
                                    std::string name, TlsPtr tls);

}  // namespace weft::nbd
