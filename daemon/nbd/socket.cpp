#include "daemon/nbd/socket.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>

#include <climits>

#include "lib/io/iovec_cursor.h"
#include "lib/io/sockets.h"

namespace weft::nbd {
namespace {

// From this size a receive is a plain call, which a helper thread can make.
constexpr size_t kBulkFrom = 64 * kKiB;

}  // namespace

Socket::Socket(Fd fd) : fd_(std::move(fd)), local_(local_address(fd_.get()).is_unix()) {
  fcntl(fd_.get(), F_SETFL, O_NONBLOCK);
  tune_stream(fd_.get());
}

Task<size_t> Socket::receive(Bytes into) {
  if (into.size() >= kBulkFrom) co_return co_await receive_bulk(into);
  while (true) {
    io_uring_prep_recv(receiving_.sqe(), fd(), into.data(), into.size(), 0);
    const int result = co_await receiving_;
    if (result != -EAGAIN && result != -EINTR) co_return std::max(result, 0);
    co_await receiver_wait(POLLIN);
  }
}

Task<size_t> Socket::receive_bulk(Bytes into) {
  struct {
    Bytes into;
    ssize_t result = 0;
  } call{into};
  while (!stopped()) {
    std::function<void()> work = [this, &call] {
      call.result = recv(fd(), call.into.data(), call.into.size(), 0);
      if (call.result < 0) call.result = -errno;
    };
    co_await Loop::current().offload(into.size(), std::move(work));
    if (call.result != -EAGAIN && call.result != -EINTR)
      co_return std::max<ssize_t>(call.result, 0);
    co_await receiver_wait(POLLIN);
  }
  co_return 0;
}

Task<bool> Socket::send(std::span<const iovec> parts) {
  struct {
    msghdr message{};
    ssize_t result = 0;
  } call;
  for (IovecCursor rest(parts); rest.bytes() != 0;) {
    const std::span<const iovec> front = rest.front(IOV_MAX);
    call.message.msg_iov = const_cast<iovec*>(front.data());
    call.message.msg_iovlen = front.size();
    std::function<void()> work = [this, &call] {
      call.result = sendmsg(fd(), &call.message, MSG_NOSIGNAL);
      if (call.result < 0) call.result = -errno;
    };
    co_await Loop::current().offload(rest.bytes(), std::move(work));
    if (call.result > 0) {
      rest.advance(static_cast<u64>(call.result));
      continue;
    }
    if (call.result != -EAGAIN && call.result != -EINTR) co_return false;
    const bool ready = co_await sender_wait(POLLOUT);
    if (!ready) co_return false;
  }
  co_return true;
}

Task<bool> Socket::wait(RingRequest& request, short events) const {
  io_uring_prep_poll_add(request.sqe(), fd(), static_cast<unsigned>(events));
  const int result = co_await request;
  // io_uring always reports that the client has shut its side, which is no news to a sender.
  if (result == POLLRDHUP) co_await sleep_for(std::chrono::milliseconds(10));
  co_return result >= 0;
}

void Socket::stop() {
  receiving_.cancel();
  sending_.cancel();
}

void Socket::hang_up() const { shutdown(fd(), SHUT_RDWR); }

// A Unix client that has shut only its sending side still hears replies. TCP cannot tell.
bool Socket::closed_by_client() const {
  pollfd entry{.fd = fd(), .events = static_cast<short>(local_ ? 0 : POLLRDHUP), .revents = 0};
  while (poll(&entry, 1, 0) < 0) {
    if (errno != EINTR) return true;
  }
  return entry.revents != 0;
}

std::string Socket::peer() const { return local_ ? "this machine" : peer_address(fd()).text(); }

}  // namespace weft::nbd
