// The sockets on which clients arrive.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/base/result.h"
#include "lib/runtime/fd.h"

namespace weft {

// Only the owner may connect. It replaces a socket that nobody listens on, and is kBusy otherwise.
// The caller removes the path when it is done.
Result<Fd> listen_unix(const std::string& path);

// HOST[:PORT], [IPV6]:PORT, or :PORT for every address. One socket for each address of the host.
Result<std::vector<Fd>> listen_tcp(std::string_view address);

// The listening sockets that systemd or libnbd passed to this process, if any. It clears their
// variables from the environment, so call it once, before any thread starts.
Result<std::vector<Fd>> activated_listeners();

// Whether only this machine can reach it: a Unix socket, or TCP on a loopback address.
bool is_loopback(const Fd& listener);

// Where it listens: "127.0.0.1:10809", "[::1]:10809" or "unix:PATH".
std::string address_of(const Fd& listener);

}  // namespace weft
