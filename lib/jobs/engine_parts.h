// What an Engine is made of, kept out of its header.
#pragma once

#include "lib/jobs/engine.h"
#include "lib/jobs/supervisor.h"

namespace weft {

struct Engine::Parts {
  Parts(Host& host, const OpenOptions& options)
      : array(host, options.settings, options.read_only) {}

  Array array;
  Volume& volume = array.volume;
  Membership& members = volume.members;
  std::optional<Supervisor> supervisor;
  Semaphore migrations;
};

}  // namespace weft
