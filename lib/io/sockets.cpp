#include "lib/io/sockets.h"

#include <netdb.h>
#include <netinet/tcp.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cstring>

namespace weft {
namespace {

constexpr int kUnixSendBuffer = kMiB;  // The kernel caps it at net.core.wmem_max.
constexpr int kIdleSeconds = 60;
constexpr int kProbeSeconds = 10;

}  // namespace

bool SocketAddress::is_loopback() const {
  if (storage.ss_family == AF_INET) {
    const in_addr address = reinterpret_cast<const sockaddr_in*>(&storage)->sin_addr;
    return ntohl(address.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
  }
  if (storage.ss_family != AF_INET6) return is_unix();
  const in6_addr& address = reinterpret_cast<const sockaddr_in6*>(&storage)->sin6_addr;
  return IN6_IS_ADDR_LOOPBACK(&address) ||
         (IN6_IS_ADDR_V4MAPPED(&address) && address.s6_addr[12] == IN_LOOPBACKNET);
}

std::string SocketAddress::text() const {
  if (is_unix()) {
    const auto* local = reinterpret_cast<const sockaddr_un*>(&storage);
    return fmt::format("unix:{}", &local->sun_path[0]);
  }
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  if (getnameinfo(get(), length, host.data(), host.size(), port.data(), port.size(),
                  NI_NUMERICHOST | NI_NUMERICSERV) != 0) {
    return "an unknown address";
  }
  return storage.ss_family == AF_INET6 ? fmt::format("[{}]:{}", host.data(), port.data())
                                       : fmt::format("{}:{}", host.data(), port.data());
}

Result<SocketAddress> unix_address(const std::string& path) {
  SocketAddress address;
  auto* local = reinterpret_cast<sockaddr_un*>(&address.storage);
  if (path.empty() || path.size() >= sizeof local->sun_path) {
    return fail(Errc::kInvalid, "a socket's path has 1 to {} bytes; choose another than '{}'",
                sizeof local->sun_path - 1, path);
  }
  local->sun_family = AF_UNIX;
  std::ranges::copy(path, &local->sun_path[0]);
  address.length = sizeof *local;
  return address;
}

Result<std::vector<SocketAddress>> resolve(const std::string& host, const std::string& port) {
  addrinfo hints{};
  hints.ai_flags = AI_NUMERICSERV | AI_PASSIVE;
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  const int error =
      getaddrinfo(host.empty() ? nullptr : host.c_str(), port.c_str(), &hints, &found);
  if (error != 0) return fail(Errc::kGone, "cannot resolve {}: {}", host, gai_strerror(error));
  std::vector<SocketAddress> addresses;
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    SocketAddress address;
    std::memcpy(&address.storage, entry->ai_addr, entry->ai_addrlen);
    address.length = entry->ai_addrlen;
    const auto same = [&](const SocketAddress& other) { return other.text() == address.text(); };
    if (std::ranges::none_of(addresses, same)) addresses.push_back(address);
  }
  freeaddrinfo(found);
  return addresses;
}

SocketAddress local_address(int fd) {
  SocketAddress address;
  getsockname(fd, reinterpret_cast<sockaddr*>(&address.storage), &address.length);
  return address;
}

SocketAddress peer_address(int fd) {
  SocketAddress address;
  getpeername(fd, reinterpret_cast<sockaddr*>(&address.storage), &address.length);
  return address;
}

void set_option(int fd, int level, int name, int value) {
  setsockopt(fd, level, name, &value, sizeof value);
}

void tune_stream(int fd) {
  if (local_address(fd).is_unix()) {
    set_option(fd, SOL_SOCKET, SO_SNDBUF, kUnixSendBuffer);
    return;
  }
  set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, kIdleSeconds);
  set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, kProbeSeconds);
}

}  // namespace weft
