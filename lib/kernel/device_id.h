// The kernel drivers through which an array can be a block device, and the names of their devices.
#pragma once

#include <fmt/core.h>

#include <string>

#include "lib/base/units.h"

namespace weft {

enum class Driver : u8 { kNbd, kUblk };

inline const char* name_of(Driver driver) { return driver == Driver::kNbd ? "nbd" : "ublk"; }

namespace kernel {

struct DeviceId {
  Driver driver = Driver::kNbd;
  u32 index = 0;

  bool operator==(const DeviceId&) const = default;
  [[nodiscard]] std::string name() const {
    return fmt::format("{}{}", driver == Driver::kNbd ? "nbd" : "ublkb", index);
  }
  [[nodiscard]] std::string path() const { return "/dev/" + name(); }
  [[nodiscard]] std::string attribute(const char* file) const {
    return fmt::format("/sys/block/{}/{}", name(), file);
  }
};

}  // namespace kernel
}  // namespace weft
