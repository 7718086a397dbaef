// What a client sends.
#pragma once

#include "daemon/nbd/protocol.h"

namespace weft::nbd {

inline std::string request(u16 type, u64 offset, u32 length, u16 flags = 0, u64 cookie = 7) {
  return pack(kRequestMagic, flags, type, cookie, offset, length);
}

inline std::string option(u32 number, const std::string& data = "") {
  return pack(kOptionMagic, number, static_cast<u32>(data.size())) + data;
}

}  // namespace weft::nbd
