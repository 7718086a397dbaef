#include "lib/io/uri.h"

#include <algorithm>
#include <charconv>

#include "lib/base/text.h"

namespace weft {
namespace {

constexpr size_t kLongestExportName = 4096;

// Removes from `text` and returns what precedes the first separator, which it drops.
std::string_view take_until(std::string_view& text, std::string_view separators) {
  const size_t end = std::min(text.find_first_of(separators), text.size());
  const std::string_view taken = text.substr(0, end);
  text.remove_prefix(std::min(end + 1, text.size()));
  return taken;
}

template <typename Number>
bool parse_whole(std::string_view text, int base, Number& number) {
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number, base);
  return error == std::errc() && end == text.end();
}

Status unescape(std::string_view text, std::string& plain) {
  plain.clear();
  for (size_t i = 0; i < text.size(); ++i) {
    auto byte = static_cast<u8>(text[i]);
    if (byte == '%') {
      if (text.size() - i < 3 || !parse_whole(text.substr(i + 1, 2), 16, byte) || byte == 0) {
        return fail(Errc::kInvalid, "it has a bad escape; write a percent sign as %25");
      }
      i += 2;
    }
    plain.push_back(static_cast<char>(byte));
  }
  return {};
}

Status parse_query(std::string_view query, NbdUri& uri) {
  while (!query.empty()) {
    std::string_view value = take_until(query, "&;");
    const std::string_view key = take_until(value, "=");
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
  }
  return {};
}

Status parse_into(std::string_view text, NbdUri& uri) {
  if (!is_uri(text)) return fail(Errc::kInvalid, "write it as nbd://HOST[:PORT][/EXPORT]");
  const std::string scheme = lower(take_until(text, ":"));
  text.remove_prefix(2);
  const bool local = scheme == "nbd+unix" || scheme == "nbds+unix";
  if (!local && scheme != "nbd" && scheme != "nbds") {
    return fail(Errc::kInvalid, "the schemes are nbd, nbds, nbd+unix and nbds+unix");
  }
  uri.tls = scheme.starts_with("nbds");
  std::string_view path = take_until(text, "?");
  std::string_view authority = take_until(path, "/");
  if (authority.find('@') != std::string_view::npos) {
    WEFT_TRY(unescape(take_until(authority, "@"), uri.user));
  }
  WEFT_TRY(unescape(path, uri.export_name));
  WEFT_TRY(parse_query(text, uri));
  if (uri.export_name.size() > kLongestExportName) {
    return fail(Errc::kInvalid, "an export's name has at most {} bytes", kLongestExportName);
  }
  if (!uri.tls && !(uri.tls_certificates.empty() && uri.tls_psk_file.empty())) {
    return fail(Errc::kInvalid, "credentials need TLS; begin it with nbds");
  }
  if (local != !uri.socket.empty() || (local && !authority.empty())) {
    return fail(Errc::kInvalid, "write a Unix socket as nbd+unix:///[EXPORT]?socket=PATH");
  }
  if (local) return {};
  WEFT_TRY(split_host(authority, uri.host, uri.port));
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
  const bool bracketed = text.starts_with('[');
  const size_t end = bracketed ? text.find(']') : std::min(text.find(':'), text.size());
  if (end != std::string_view::npos) {
    host = bracketed ? text.substr(1, end - 1) : text.substr(0, end);
    const std::string_view rest = text.substr(bracketed ? end + 1 : end);
    if (rest.empty()) return {};
    if (u16 number = 0; rest.starts_with(':') && parse_whole(rest.substr(1), 10, number)) {
      port = std::to_string(number);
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
