// Advisory locks on a member, of both kinds: flock, and the byte ranges that QEMU uses.
#pragma once

#include <string>

#include "lib/base/result.h"

namespace weft {

// A writer keeps out everyone. A reader keeps out writers, and needs no writable descriptor. The
// locks last until `fd` is closed. kBusy if another holds one that conflicts.
Status lock_member(int fd, const std::string& path, bool block_device, bool read_only);

// kBusy, with the remedy.
Error member_in_use(const std::string& path);

}  // namespace weft
