// TLS over a client's socket.
#pragma once

#include "daemon/nbd/socket.h"
#include "daemon/nbd/tls.h"

namespace weft::nbd {

// Runs the server's side of a TLS handshake. It succeeds only if the client proved its identity.
// `socket` must outlive the stream.
Task<Result<std::unique_ptr<ByteStream>>> accept_tls(Socket& socket, TlsPtr tls);

}  // namespace weft::nbd
