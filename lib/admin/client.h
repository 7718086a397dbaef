// The caller's end of the control socket. It blocks.
#pragma once

#include <optional>

#include "lib/admin/control_protocol.h"
#include "lib/admin/instance.h"

namespace weft {

// The daemon's refusal comes back as the error. kShutdown if no daemon is running.
Result<ControlReply> ask(const Instance& instance, const ControlCommand& command,
                         std::optional<Duration> patience = {});

// Whether the command may have taken effect: it did, or the daemon never said.
inline bool may_have_acted(const Result<ControlReply>& reply) {
  return reply || reply.error().code == Errc::kShutdown;
}

}  // namespace weft
