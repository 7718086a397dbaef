// Addresses and options of stream sockets.
#pragma once

#include <sys/socket.h>

#include <string>
#include <vector>

#include "lib/base/result.h"

namespace weft {

struct SocketAddress {
  [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
  [[nodiscard]] bool is_unix() const { return storage.ss_family == AF_UNIX; }
  // Whether only this machine can reach it. That is so of a Unix socket too.
  [[nodiscard]] bool is_loopback() const;
  // "192.0.2.1:10809", "[::1]:10809" or "unix:PATH".
  [[nodiscard]] std::string text() const;

  sockaddr_storage storage{};
  socklen_t length = sizeof storage;
};

SocketAddress local_address(int fd);
SocketAddress peer_address(int fd);
Result<SocketAddress> unix_address(const std::string& path);
// At least one address; every local one for an empty host. It may block on the name service.
Result<std::vector<SocketAddress>> resolve(const std::string& host, const std::string& port);

void set_option(int fd, int level, int name, int value);
// For block traffic: no delay, room for large replies, and probes that notice a dead peer.
void tune_stream(int fd);

}  // namespace weft
