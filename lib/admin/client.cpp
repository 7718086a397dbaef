#include "lib/admin/client.h"

#include <sys/socket.h>

#include "lib/base/codec.h"
#include "lib/io/uri.h"
#include "lib/system/files.h"

namespace weft {
namespace {

Error not_running(const Instance& instance) {
  if (!exists(instance.config_file())) return {Errc::kShutdown, instance.unknown().message};
  return fail(Errc::kShutdown, "array {0} is not running; start it: weft start {0}",
              instance.name());
}

// `number` is errno, or 0 at the end of the stream.
Error interrupted(const Instance& instance, int number) {
  if (number == EAGAIN) {
    return fail(Errc::kGone,
                "weftd does not answer; if it stays so, 'kill -9 {}' and 'weft start {}' lose "
                "nothing",
                instance.holder().value_or(0), instance.name());
  }
  return fail(Errc::kShutdown, "weftd ended before it answered; see: weft status {}",
              instance.name());
}

Result<Fd> connect_to(const Instance& instance, std::optional<Duration> patience) {
  const Result<SocketAddress> address = unix_address(instance.control_socket());
  if (!address) return not_running(instance);
  Fd socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (patience) {
    const timeval limit{.tv_sec = std::chrono::ceil<std::chrono::seconds>(*patience).count(),
                        .tv_usec = 0};
    setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
  }
  if (connect(socket.get(), address->get(), address->length) == 0) return socket;
  if (errno == EAGAIN) return interrupted(instance, errno);
  if (errno != EACCES) return not_running(instance);
  return fail(Errc::kPermission, "{} belongs to another user; run this as that user, or with sudo",
              instance.control_socket());
}

Result<std::vector<u8>> receive(const Instance& instance, const Fd& socket, size_t size) {
  std::vector<u8> bytes(size);
  for (size_t done = 0; done < size;) {
    const ssize_t count = TEMP_FAILURE_RETRY(recv(socket.get(), &bytes[done], size - done, 0));
    if (count <= 0) return interrupted(instance, count < 0 ? errno : 0);
    done += static_cast<size_t>(count);
  }
  return bytes;
}

}  // namespace

Result<ControlReply> ask(const Instance& instance, const ControlCommand& command,
                         std::optional<Duration> patience) {
  const Result<Fd> socket = connect_to(instance, patience);
  WEFT_TRY(socket);
  const std::vector<u8> message = encode_command(command);
  for (ConstBytes rest = message; !rest.empty();) {
    const ssize_t count =
        TEMP_FAILURE_RETRY(send(socket->get(), rest.data(), rest.size(), MSG_NOSIGNAL));
    if (count < 0) return interrupted(instance, errno);
    rest = rest.subspan(static_cast<size_t>(count));
  }
  const Result<std::vector<u8>> head = receive(instance, *socket, kLengthBytes);
  WEFT_TRY(head);
  const u64 length = Decoder(*head).fixed(kLengthBytes);
  if (length > kMaxReplyBytes) return fail(Errc::kInvalid, "weftd's answer is too long");
  const Result<std::vector<u8>> body = receive(instance, *socket, length);
  WEFT_TRY(body);
  Result<ControlReply> reply = decode_reply(*body);
  if (reply && reply->error) return *reply->error;
  return reply;
}

}  // namespace weft
