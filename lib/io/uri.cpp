#include "lib/io/uri.h"

#include <charconv>

#include "lib/base/text.h"
#include "lib/io/uri_syntax.h"

namespace weft {
namespace {

constexpr size_t kLongestExportName = 4096;

Status unescape(std::string_view text, std::string& plain) {
  std::optional<std::string> decoded = unescape_uri_part(text);
  if (!decoded) return fail(Errc::kInvalid, "it has a bad escape; write a percent sign as %25");
  plain = *std::move(decoded);
  return {};
}

Status take_parameter(const UriParameter& parameter, NbdUri& uri) {
  const auto& [key, value] = parameter;
  std::string* field = nullptr;
  if (key == "socket") field = &uri.socket;
  if (key == "tls-certificates") field = &uri.tls_certificates;
  if (key == "tls-psk-file") field = &uri.tls_psk_file;
  if (field == nullptr) {
    return fail(Errc::kInvalid,
                "'{}' is unknown; the parameters are socket, tls-certificates and tls-psk-file",
                key);
  }
  WEFT_TRY(unescape(value, *field));
  // The URI is remembered, and opened again from another working directory.
  if (!field->starts_with('/')) return fail(Errc::kInvalid, "{} needs an absolute path", key);
  return {};
}

std::optional<u16> port_number(std::string_view text) {
  u16 number = 0;
  if (std::from_chars(text.begin(), text.end(), number).ec != std::errc()) return std::nullopt;
  return number;
}

Status parse_into(std::string_view text, NbdUri& uri) {
  if (!is_uri(text)) return fail(Errc::kInvalid, "write it as nbd://HOST[:PORT][/EXPORT]");
  if (text.find('\0') != std::string_view::npos)
    return fail(Errc::kInvalid, "it holds a zero byte");
  // What is_uri() admits can be malformed only in its scheme.
  const UriParts parts = split_uri(text).value_or(UriParts());
  const std::string scheme = lower(parts.scheme);
  const bool local = scheme == "nbd+unix" || scheme == "nbds+unix";
  if (!local && scheme != "nbd" && scheme != "nbds") {
    return fail(Errc::kInvalid, "the schemes are nbd, nbds, nbd+unix and nbds+unix");
  }
  uri.tls = scheme.starts_with("nbds");
  WEFT_TRY(unescape(parts.user, uri.user));
  WEFT_TRY(unescape(parts.path, uri.export_name));
  for (const UriParameter& parameter : parts.query) WEFT_TRY(take_parameter(parameter, uri));
  if (uri.export_name.size() > kLongestExportName) {
    return fail(Errc::kInvalid, "an export's name has at most {} bytes", kLongestExportName);
  }
  if (!uri.tls && !(uri.tls_certificates.empty() && uri.tls_psk_file.empty())) {
    return fail(Errc::kInvalid, "credentials need TLS; begin it with nbds");
  }
  if (local != !uri.socket.empty() || (local && !parts.host_and_port.empty())) {
    return fail(Errc::kInvalid, "write a Unix socket as nbd+unix:///[EXPORT]?socket=PATH");
  }
  if (local) return {};
  WEFT_TRY(split_host(parts.host_and_port, uri.host, uri.port));
  uri.host = uri.host.empty() ? "localhost" : lower(uri.host);
  return {};
}

}  // namespace

bool is_uri(std::string_view member) {
  const size_t end = lower(member).find_first_not_of("abcdefghijklmnopqrstuvwxyz+");
  return end != 0 && end != std::string::npos && member.substr(end).starts_with("://");
}

Result<NbdUri> parse_uri(std::string_view text) {
  NbdUri uri;
  if (const Status status = parse_into(text, uri); !status) {
    return fail(Errc::kInvalid, "{} is not a usable NBD URI: {}", text, status.error().message);
  }
  return uri;
}

std::string host_of(std::string_view member) {
  const Result<NbdUri> uri = parse_uri(member);
  return uri ? uri->host : std::string();
}

Status split_host(std::string_view text, std::string& host, std::string& port) {
  if (const std::optional<HostAndPort> parts = split_host_and_port(text)) {
    host = parts->host;
    if (!parts->port) return {};
    if (const std::optional<u16> number = port_number(*parts->port)) {
      port = std::to_string(*number);
      return {};
    }
  }
  return fail(Errc::kInvalid,
              "'{}' is not HOST:PORT; a port is at most 65535, and an IPv6 host goes in brackets",
              text);
}

Result<std::vector<SocketAddress>> resolve(const NbdUri& uri) {
  if (uri.socket.empty()) return resolve(uri.host, uri.port);
  const Result<SocketAddress> address = unix_address(uri.socket);
  WEFT_TRY(address);
  return std::vector{*address};
}

}  // namespace weft
