// The NBD server: one BlockDevice, served on the thread of its Ring.
#pragma once

#include <memory>
#include <string>

#include "daemon/nbd/tls.h"
#include "lib/io/block_device.h"
#include "lib/runtime/fd.h"

namespace weft {

struct NbdOptions {
  std::string name{};  // The export answers to this, and to the empty name.
  u32 max_connections = 128;
  Duration handshake_time = std::chrono::seconds(10);
};

struct NbdCounters {
  u64 connections = 0;  // Open now.
  u64 accepted = 0;
  u64 refused = 0;  // For want of room, time or credentials.
};

class NbdServer {
 public:
  NbdServer(BlockDevice& device, NbdOptions options);
  NbdServer(const NbdServer&) = delete;
  NbdServer& operator=(const NbdServer&) = delete;
  // stop() must have finished, unless it was never given a socket.
  ~NbdServer();

  // Accepts clients from now on. With `tls`, they get nothing until they prove who they are.
  void listen(Fd listener, TlsPtr tls = nullptr);
  // Serves one connected stream socket.
  void serve(Fd socket, TlsPtr tls = nullptr);
  // Takes no more requests, finishes those that the device has, sends the replies that fit in the
  // sockets and closes them. It never waits for a client, and does not flush.
  Task<> stop();

  [[nodiscard]] NbdCounters counters() const;

 private:
  struct ServerState;
  std::unique_ptr<ServerState> state_;
};

}  // namespace weft
