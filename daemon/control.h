// The control socket, the metrics port and signals, on a thread of their own, off the data path.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "lib/admin/control_protocol.h"
#include "lib/runtime/fd.h"

namespace weft {

// Call before any thread starts: only the control thread takes signals.
void block_signals();

class ControlServer {
 public:
  // Call it once, from any thread, before the server is destroyed.
  using Responder = std::function<void(ControlReply)>;
  // These run on the control thread, and must not block.
  struct Handlers {
    std::function<void(ControlCommand, Responder)> command;
    std::function<void()> terminate;  // SIGTERM or SIGINT.
    std::function<void()> reload;     // SIGHUP.
  };

  ControlServer(Fd control, std::vector<Fd> metrics, Handlers handlers);
  ControlServer(const ControlServer&) = delete;
  ControlServer& operator=(const ControlServer&) = delete;
  // Sends the replies that it has been given, as far as their sockets take them.
  ~ControlServer();

  // When it returns, no handler runs or will run again.
  void stop_listening();

 private:
  struct ControlState;
  std::unique_ptr<ControlState> state_;
};

}  // namespace weft
