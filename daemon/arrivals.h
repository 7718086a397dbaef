// Hears from udev of block devices that have been added, changed or removed.
#pragma once

#include <sys/types.h>

#include <functional>

#include "lib/runtime/ring.h"

namespace weft {

class Arrivals {
 public:
  using Listener = std::function<void(dev_t)>;

  // Until stop(). Where there is no udev it hears nothing.
  Task<> watch(Listener listener);
  void stop() { readable_.cancel(); }

 private:
  RingRequest readable_;
};

}  // namespace weft
