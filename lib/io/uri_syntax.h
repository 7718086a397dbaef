// Taking URIs apart with liburiparser.
//
// Members are named as a shell expands them, so more is allowed than in RFC 3986: any character
// that is no delimiter where it stands means itself, such as a space, a '#' or the '%' of a zone.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace weft {

struct UriParameter {
  std::string key;
  std::string value;
};

// SCHEME://[USER@]HOST_AND_PORT[/PATH][?QUERY]. Each part is as it was written, escapes included.
struct UriParts {
  std::string scheme;
  std::string user;
  std::string host_and_port;
  std::string path{};
  std::vector<UriParameter> query;  // Separated by '&' or ';'.
};
std::optional<UriParts> split_uri(std::string_view text);

struct HostAndPort {
  std::string host;                   // Without brackets.
  std::optional<std::string> port{};  // Digits, if a colon follows the host.
};
std::optional<HostAndPort> split_host_and_port(std::string_view text);

// Nothing if an escape is malformed or stands for a zero byte.
std::optional<std::string> unescape_uri_part(std::string_view text);

}  // namespace weft
