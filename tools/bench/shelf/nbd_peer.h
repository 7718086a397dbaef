// One client of a modelled disk: as much of NBD as Weft and QEMU need, on a blocking socket.
#pragma once

#include <mutex>
#include <optional>

#include "daemon/nbd/protocol.h"
#include "lib/runtime/fd.h"
#include "tools/bench/shelf/drive_spec.h"

namespace weft {

class NbdPeer {
 public:
  explicit NbdPeer(Fd socket) : socket_(std::move(socket)) {}

  // Whether the client went on to send commands.
  bool greet(const DriveSpec& spec);
  // Nothing once the client has left, or has broken the protocol.
  std::optional<nbd::NbdCommand> next_command();
  bool receive(Bytes into);
  // From any thread.
  void reply(u64 cookie, u32 error, ConstBytes data = {});

 private:
  void send(std::string_view head, ConstBytes data = {});

  Fd socket_;
  std::mutex sending_;
};

}  // namespace weft
