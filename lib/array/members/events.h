// Tells the host what has happened to an array.
#pragma once

#include <optional>
#include <string>

#include "lib/array/host.h"
#include "lib/array/state/state.h"

namespace weft {

class Events {
 public:
  Events(Host& host, const State& state) : host_(host), state_(state) {}

  // `kind` is one of those that Event lists.
  void announce(std::string kind, std::string text, std::optional<MemberId> member = {}) const {
    host_.notify({.time = Loop::current().wall_clock(),
                  .kind = std::move(kind),
                  .member = member ? state_.members.at(*member).path : "",
                  .text = std::move(text),
                  .disk = member ? state_.disks.at(*member) : DiskIdentity(),
                  .slot = member ? std::optional(state_.slot_of(*member)) : std::nullopt});
  }

 private:
  Host& host_;
  const State& state_;
};

}  // namespace weft
