// The names of remote members.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/io/sockets.h"

namespace weft {

// Whether `member` has the form SCHEME://..., and so is no path.
bool is_uri(std::string_view member);

// nbd[s]://[USER@]HOST[:PORT][/EXPORT] or nbd[s]+unix://[USER@]/[EXPORT]?socket=PATH, with
// tls-certificates=FOLDER or tls-psk-file=PATH in the query of an nbds URI.
struct NbdUri {
  bool tls = false;
  std::string user;
  std::string host;  // In lower case, without brackets; empty for a Unix socket.
  std::string port = "10809";
  std::string socket;
  std::string export_name;
  std::string tls_certificates;
  std::string tls_psk_file;
};

Result<NbdUri> parse_uri(std::string_view text);

// The host that serves `member`: the failure domain that it shares with others. Empty for a path,
// a Unix socket or a malformed URI.
std::string host_of(std::string_view member);

// At least one address. It may block on the name service.
Result<std::vector<SocketAddress>> resolve(const NbdUri& uri);

// Splits HOST[:PORT], where an IPv6 host is in brackets. `port` is left alone if there is none.
Status split_host(std::string_view text, std::string& host, std::string& port);

}  // namespace weft
