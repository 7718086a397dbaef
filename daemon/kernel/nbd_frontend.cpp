// /dev/nbdN, served through a socket pair by an NBD server of its own.
//
// There is one connection, since with more the kernel sends a slow request again and again. The
// kernel never reconnects by itself, so a socket that breaks is replaced. The next session opens
// only when every request of the last has finished, so one that is sent again undoes nothing.

#include <fcntl.h>
#include <libnbd.h>
#include <linux/nbd.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include <array>

#include "daemon/kernel/blocking.h"
#include "daemon/kernel/frontend.h"
#include "daemon/nbd/server.h"
#include "lib/base/log.h"
#include "lib/kernel/nbd_netlink.h"
#include "lib/kernel/system.h"
#include "lib/runtime/sync.h"

namespace weft::kernel {
namespace {

constexpr u64 kSendWriteZeroesFlag = 1 << 6;  // Linux 6.1's header lacks it.
// The kernel drops a new socket until it has noticed that the old one is dead.
constexpr Duration kRetry = std::chrono::milliseconds(100);
// While the kernel waits to send, it holds locks that its handling of replies may need. With no
// limit on requests it sets none on that wait. After this one, the socket is replaced.
constexpr timeval kSendLimit{.tv_sec = 120, .tv_usec = 0};

// The kernel leaves the handshake to its caller, and knows only simple replies.
Status shake_hands(NbdLink* link) {
  const std::unique_ptr<nbd_handle, void (*)(nbd_handle*)> client(nbd_create(), nbd_close);
  nbd_handle* nbd = client.get();
  if (nbd == nullptr || nbd_set_request_structured_replies(nbd, false) != 0 ||
      nbd_connect_socket(nbd, fcntl(link->socket.get(), F_DUPFD_CLOEXEC, 0)) != 0) {
    return fail(Errc::kIo, "cannot connect the kernel to the array: {}", nbd_get_error());
  }
  const auto flag = [](int offered, u64 bit) { return offered == 1 ? bit : 0; };
  link->size = nbd_get_size(nbd);
  link->flags =
      NBD_FLAG_HAS_FLAGS | flag(nbd_is_read_only(nbd), NBD_FLAG_READ_ONLY) |
      flag(nbd_can_flush(nbd), NBD_FLAG_SEND_FLUSH) | flag(nbd_can_fua(nbd), NBD_FLAG_SEND_FUA) |
      flag(nbd_can_trim(nbd), NBD_FLAG_SEND_TRIM) | flag(nbd_can_zero(nbd), kSendWriteZeroesFlag);
  return {};
}

// The driver has no way to declare an optimal I/O size. The nearest thing is to cut long requests
// into whole stripes.
Status shape_requests(DeviceId id, u64 longest, bool read_only) {
  WEFT_TRY(nbd_shorten_pause(id.index));
  WEFT_TRY(write_attribute(id.attribute("queue/max_sectors_kb"), std::to_string(longest / kKiB)));
  if (read_only) return {};
  return write_attribute(id.attribute("queue/discard_max_bytes"), std::to_string(kLongestDiscard));
}

// The connection that the kernel has at one time.
class Session {
 public:
  // The server must not give up on a slow handshake: with `watched_` open, the client would not
  // learn of it.
  explicit Session(BlockDevice& device)
      : server_(device, {.handshake_time = std::chrono::years(1)}) {}

  // Serves a new connection and gives its other end, on which a handshake is due.
  Status open(Fd& client) {
    const auto failure = [] { return errno_error(errno, "cannot make a socket for the kernel"); };
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) return failure();
    client = Fd(ends[0]);
    watched_ = Fd(ends[1]);
    if (setsockopt(ends[0], SOL_SOCKET, SO_SNDTIMEO, &kSendLimit, sizeof kSendLimit) != 0)
      return failure();
    hang_up_ = Fd(epoll_create1(EPOLL_CLOEXEC));
    epoll_event event{};
    event.events = EPOLLRDHUP;
    if (!hang_up_ || epoll_ctl(hang_up_.get(), EPOLL_CTL_ADD, ends[1], &event) != 0)
      return failure();
    Fd served(fcntl(ends[1], F_DUPFD_CLOEXEC, 0));
    if (!served) return failure();
    server_.serve(std::move(served));
    return {};
  }

  // Returns when the kernel has ended the connection, or on stop_waiting().
  Task<> wait_for_break() {
    io_uring_prep_poll_add(watch_.sqe(), hang_up_.get(), POLLIN);
    co_await watch_;
  }
  void stop_waiting() { watch_.cancel(); }

  void hang_up() const { shutdown(watched_.get(), SHUT_RDWR); }
  Task<> close() { return server_.stop(); }

 private:
  NbdServer server_;
  Fd watched_;  // The server's end, once more.
  Fd hang_up_;  // An epoll set of that, which requests do not wake.
  RingRequest watch_;
};

class NbdFrontend final : public Frontend {
 public:
  explicit NbdFrontend(Setup setup) : setup_(std::move(setup)) {}

  Task<Result<u32>> create() override {
    WEFT_CO_TRY(co_await blocking(load_nbd_driver));
    WEFT_CO_TRY(co_await open_session());
    keeper_.spawn(keep_connected());
    co_return *index_;
  }

  Task<Status> adopt(u32 index) override {
    index_ = index;
    WEFT_CO_TRY(co_await open_session());
    keeper_.spawn(keep_connected());
    co_return {};
  }

  Task<Status> tune() override {
    const DeviceId id{Driver::kNbd, *index_};
    const BlockDevice& device = *setup_.device;
    co_return co_await blocking(shape_requests, id, longest_request(device), device.read_only());
  }

  Task<Status> resize(u64 size) override {
    co_return co_await blocking(nbd_resize, setup_.array, *index_, size);
  }

  Task<Status> remove(Fd claim) override {
    co_await stop_reconnecting();
    // Or the kernel would first wait to send what it has, while no other nbd command can run.
    if (!claim && session_) session_->hang_up();
    const Status disconnected = co_await blocking(nbd_disconnect, setup_.array, *index_);
    claim.reset();
    co_await close_session();
    co_return disconnected;
  }

  Task<> leave() override {
    co_await stop_reconnecting();
    co_await close_session();
  }

 private:
  // Makes the device if there is none yet.
  Task<Status> open_session() {
    session_ = std::make_unique<Session>(*setup_.device);
    Status status;
    {
      NbdLink link;
      status = session_->open(link.socket);
      if (status) status = co_await blocking(shake_hands, &link);
      if (status) status = co_await hand_over(link);
    }
    if (!status) co_await close_session();
    co_return status;
  }

  Task<Status> hand_over(const NbdLink& link) {
    if (index_) co_return co_await blocking(nbd_reconnect, setup_.array, *index_, &link);
    const Result<u32> index = co_await blocking(nbd_connect, setup_.array, &link);
    if (!index) co_return index.error();
    index_ = *index;
    co_return {};
  }

  Task<> close_session() {
    if (session_) co_await session_->close();
    session_.reset();
  }

  Task<> keep_connected() {
    while (true) {
      if (session_) co_await session_->wait_for_break();
      if (stopping_) co_return;
      co_await close_session();
      co_await sleep_for(kRetry);
      if (stopping_) co_return;
      const Status opened = co_await open_session();
      if (stopping_) co_return;
      if (!opened && opened.error().code == Errc::kInvalid) break;
      if (!opened) log(Level::kWarning, "{}", opened.error().message);
    }
    setup_.on_removed();
  }

  Task<> stop_reconnecting() {
    stopping_ = true;
    if (session_) session_->stop_waiting();
    co_await keeper_.join();
  }

  Setup setup_;
  std::optional<u32> index_;
  std::unique_ptr<Session> session_;
  bool stopping_ = false;
  Group keeper_;
};

}  // namespace

std::unique_ptr<Frontend> make_nbd_frontend(Frontend::Setup setup) {
  return std::make_unique<NbdFrontend>(std::move(setup));
}

}  // namespace weft::kernel
