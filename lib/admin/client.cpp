#include "lib/admin/client.h"

#include <sys/socket.h>

#include "lib/base/codec.h"
#include "lib/io/uri.h"
#include "lib/system/files.h"

namespace weft {
namespace {

Error not_running(const Home& home) {
  if (!exists(home.config_file())) return {Errc::kShutdown, home.unknown().message};
  return fail(Errc::kShutdown, "array {0} is not running; start it: weft start {0}", home.name());
}

// `number` is errno, or 0 at the end of the stream.
Error interrupted(const Home& home, int number) {
  if (number == EAGAIN) {
    return fail(Errc::kGone,
                "weftd does not answer; if it stays so, 'kill -9 {}' and 'weft start {}' lose "
                "nothing",
                home.holder().value_or(0), home.name());
  }
  return fail(Errc::kShutdown, "weftd ended before it answered; see: weft status {}", home.name());
}

Result<Fd> connect_to(const Home& home, std::optional<Duration> patience) {
  const Result<SocketAddress> address = unix_address(home.control_socket());
  if (!address) return not_running(home);
  Fd socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (patience) {
    const timeval limit{.tv_sec = std::chrono::ceil<std::chrono::seconds>(*patience).count()};
    setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
  }
  if (connect(socket.get(), address->get(), address->length) == 0) return socket;
  if (errno == EAGAIN) return interrupted(home, errno);
  if (errno != EACCES) return not_running(home);
  return fail(Errc::kPermission, "{} belongs to another user; run this as that user, or with sudo",
              home.control_socket());
}

Result<std::vector<u8>> receive(const Home& home, const Fd& socket, size_t size) {
  std::vector<u8> bytes(size);
  for (size_t done = 0; done < size;) {
    const ssize_t count = TEMP_FAILURE_RETRY(recv(socket.get(), &bytes[done], size - done, 0));
    if (count <= 0) return interrupted(home, count < 0 ? errno : 0);
    done += static_cast<size_t>(count);
  }
  return bytes;
}

}  // namespace

Result<Reply> ask(const Home& home, const Command& command, std::optional<Duration> patience) {
  const Result<Fd> socket = connect_to(home, patience);
  WEFT_TRY(socket);
  const std::vector<u8> message = encode_command(command);
  for (ConstBytes rest = message; !rest.empty();) {
    const ssize_t count =
        TEMP_FAILURE_RETRY(send(socket->get(), rest.data(), rest.size(), MSG_NOSIGNAL));
    if (count < 0) return interrupted(home, errno);
    rest = rest.subspan(static_cast<size_t>(count));
  }
  const Result<std::vector<u8>> head = receive(home, *socket, kLengthBytes);
  WEFT_TRY(head);
  const u64 length = Decoder(*head).fixed(kLengthBytes);
  if (length > kMaxReplyBytes) return fail(Errc::kInvalid, "weftd's answer is too long");
  const Result<std::vector<u8>> body = receive(home, *socket, length);
  WEFT_TRY(body);
  Result<Reply> reply = decode_reply(*body);
  if (reply && reply->error) return *reply->error;
  return reply;
}

}  // namespace weft
