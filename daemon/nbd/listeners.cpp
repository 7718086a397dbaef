#include "daemon/nbd/listeners.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/stat.h>

#include <cstdio>
#include <cstdlib>

#include "lib/io/sockets.h"
#include "lib/io/uri.h"

namespace weft {
namespace {

constexpr int kFirstActivated = 3;

Fd stream_socket(const SocketAddress& address) {
  return Fd(socket(address.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
}

bool bind_and_listen(const Fd& fd, const SocketAddress& address) {
  return bind(fd.get(), address.get(), address.length) == 0 && listen(fd.get(), SOMAXCONN) == 0;
}

bool is_socket(const std::string& path) {
  struct stat status{};
  return lstat(path.c_str(), &status) == 0 && S_ISSOCK(status.st_mode);
}

// NOLINTBEGIN(concurrency-mt-unsafe): no other thread exists yet.
long take_variable(const char* name) {
  const char* text = std::getenv(name);
  const long value = text == nullptr ? 0 : std::strtol(text, nullptr, 10);
  unsetenv(name);
  return value;
}
// NOLINTEND(concurrency-mt-unsafe)

}  // namespace

Result<Fd> listen_unix(const std::string& path) {
  const Result<SocketAddress> address = unix_address(path);
  WEFT_TRY(address);
  if (struct stat status{}; lstat(path.c_str(), &status) == 0) {
    if (!is_socket(path)) {
      return fail(Errc::kRefused, "{} is in the way of a socket; move it", path);
    }
    const Fd probe = stream_socket(*address);
    if (connect(probe.get(), address->get(), address->length) == 0 || errno != ECONNREFUSED) {
      return fail(Errc::kBusy, "another server listens on {}; stop it first", path);
    }
    unlink(path.c_str());
  }
  // The file takes its mode from the socket, so it is never open to others. It gets its name only
  // once it listens, since scripts wait for that name and then connect.
  const std::string draft = path.substr(0, path.size() - 1) + '~';
  if (is_socket(draft)) unlink(draft.c_str());
  Fd fd = stream_socket(*address);
  if (!fd || fchmod(fd.get(), S_IRUSR | S_IWUSR) != 0 ||
      !bind_and_listen(fd, *unix_address(draft)) || rename(draft.c_str(), path.c_str()) != 0) {
    return errno_error(errno, "cannot listen on " + path);
  }
  return fd;
}

Result<std::vector<Fd>> listen_tcp(std::string_view address) {
  std::string host;
  std::string port = NbdUri().port;
  if (address.find_first_not_of("0123456789") == std::string_view::npos) {
    return fail(Errc::kInvalid, "'{}' names no host; write HOST:PORT, such as 127.0.0.1:{}",
                address, port);
  }
  WEFT_TRY(split_host(address, host, port));
  const Result<std::vector<SocketAddress>> found = resolve(host, port);
  WEFT_TRY(found);
  std::vector<Fd> listeners;
  Status first_failure;
  for (const SocketAddress& one : *found) {
    Fd fd = stream_socket(one);
    if (fd) set_option(fd.get(), SOL_SOCKET, SO_REUSEADDR, 1);
    if (fd && one.storage.ss_family == AF_INET6) set_option(fd.get(), IPPROTO_IPV6, IPV6_V6ONLY, 1);
    if (fd && bind_and_listen(fd, one)) {
      listeners.push_back(std::move(fd));
      continue;
    }
    const int number = errno;
    Error error = errno_error(number, "cannot listen on " + one.text());
    error.message += "; choose another address or port";
    // A name may stand for addresses of a kind that this machine lacks.
    if (number != EAFNOSUPPORT && number != EADDRNOTAVAIL) return error;
    first_failure.merge(error);
  }
  if (listeners.empty()) return first_failure.error();
  return listeners;
}

Result<std::vector<Fd>> activated_listeners() {
  const long process = take_variable("LISTEN_PID");
  const long count = take_variable("LISTEN_FDS");
  take_variable("LISTEN_FDNAMES");
  std::vector<Fd> listeners;
  for (int i = 0; process == getpid() && i < count; ++i) {
    const int fd = kFirstActivated + i;
    int listening = 0;
    socklen_t size = sizeof listening;
    if (getsockopt(fd, SOL_SOCKET, SO_ACCEPTCONN, &listening, &size) != 0 || listening == 0) {
      return fail(Errc::kInvalid,
                  "descriptor {} from socket activation is not a listening socket; use "
                  "ListenStream= with Accept=no",
                  fd);
    }
    fcntl(fd, F_SETFD, FD_CLOEXEC);
    listeners.emplace_back(fd);
  }
  return listeners;
}

bool is_loopback(const Fd& listener) { return local_address(listener.get()).is_loopback(); }

std::string address_of(const Fd& listener) { return local_address(listener.get()).text(); }

}  // namespace weft
