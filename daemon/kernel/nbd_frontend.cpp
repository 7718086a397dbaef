// /dev/nbdN, served through socket pairs by an NBD server of its own.
//
// When a request is late, the kernel shuts its socket down and sends it again on another; the
// server sees to it that the first copy undoes nothing. The kernel never reconnects by itself, so
// the sockets are then replaced, all together. The next session opens only when every request of
// the last has finished, which keeps them in order and their memory bounded.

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

constexpr size_t kConnections = 4;
constexpr u64 kSendWriteZeroesFlag = 1 << 6;  // Linux 6.1's header lacks it.
// The kernel drops new sockets until it has noticed that the old ones are dead.
constexpr Duration kRetry = std::chrono::milliseconds(100);

// The kernel leaves the handshake to its caller, and knows only simple replies.
Status shake_hands(NbdLinks* links) {
  for (const Fd& socket : links->sockets) {
    const std::unique_ptr<nbd_handle, void (*)(nbd_handle*)> client(nbd_create(), nbd_close);
    nbd_handle* nbd = client.get();
    if (nbd == nullptr || nbd_set_request_structured_replies(nbd, false) != 0 ||
        nbd_connect_socket(nbd, fcntl(socket.get(), F_DUPFD_CLOEXEC, 0)) != 0) {
      return fail(Errc::kIo, "cannot connect the kernel to the array: {}", nbd_get_error());
    }
    const auto flag = [](int offered, u64 bit) { return offered == 1 ? bit : 0; };
    links->size = nbd_get_size(nbd);
    links->flags = NBD_FLAG_HAS_FLAGS | flag(nbd_is_read_only(nbd), NBD_FLAG_READ_ONLY) |
                   flag(nbd_can_flush(nbd), NBD_FLAG_SEND_FLUSH) |
                   flag(nbd_can_fua(nbd), NBD_FLAG_SEND_FUA) |
                   flag(nbd_can_trim(nbd), NBD_FLAG_SEND_TRIM) |
                   flag(nbd_can_zero(nbd), kSendWriteZeroesFlag) |
                   flag(nbd_can_multi_conn(nbd), NBD_FLAG_CAN_MULTI_CONN);
  }
  return {};
}

// The driver has no way to declare an optimal I/O size. The nearest thing is to cut long requests
// into whole stripes.
bool shape_requests(DeviceId id, u64 longest) {
  write_attribute(id.attribute("queue/discard_max_bytes"), std::to_string(kLongestDiscard));
  return write_attribute(id.attribute("queue/max_sectors_kb"), std::to_string(longest / kKiB));
}

// The connections that the kernel has at one time.
class Session {
 public:
  // The server must not give up on a slow handshake: with `watched_` open, the client would not
  // learn of it.
  explicit Session(BlockDevice& device)
      : server_(device, {.handshake_time = std::chrono::years(1)}) {}

  // Serves new connections and gives their other ends, on which a handshake is due.
  Status open(std::vector<Fd>& clients) {
    const auto failure = [] { return errno_error(errno, "cannot make sockets for the kernel"); };
    hang_ups_ = Fd(epoll_create1(EPOLL_CLOEXEC));
    if (!hang_ups_) return failure();
    for (size_t i = 0; i < kConnections; ++i) {
      std::array<int, 2> ends{};
      if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) return failure();
      clients.emplace_back(ends[0]);
      watched_.emplace_back(ends[1]);
      epoll_event event{};
      event.events = EPOLLRDHUP;
      if (epoll_ctl(hang_ups_.get(), EPOLL_CTL_ADD, ends[1], &event) != 0) return failure();
      Fd served(fcntl(ends[1], F_DUPFD_CLOEXEC, 0));
      if (!served) return failure();
      server_.serve(std::move(served));
    }
    return {};
  }

  // Returns when the kernel has ended a connection, or on stop_waiting().
  Task<> wait_for_break() {
    io_uring_prep_poll_add(watch_.sqe(), hang_ups_.get(), POLLIN);
    co_await watch_;
  }
  void stop_waiting() { watch_.cancel(); }

  Task<> close() { return server_.stop(); }

 private:
  NbdServer server_;
  std::vector<Fd> watched_;  // The server's ends, once more.
  Fd hang_ups_;              // An epoll set of those.
  RingRequest watch_;
};

class NbdFrontend final : public Frontend {
 public:
  explicit NbdFrontend(Setup setup) : setup_(std::move(setup)) {}

  Task<Result<u32>> create() override {
    WEFT_CO_TRY(co_await blocking(load_nbd_driver));
    WEFT_CO_TRY(co_await open_session());
    co_await start();
    co_return *index_;
  }

  Task<Status> adopt(u32 index) override {
    index_ = index;
    WEFT_CO_TRY(co_await open_session());
    co_await start();
    co_return {};
  }

  Task<Status> resize(u64 size) override {
    co_return co_await blocking(nbd_resize, setup_.array, *index_, size);
  }

  Task<Status> remove(Fd claim) override {
    co_await stop_reconnecting();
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
  Task<> start() {
    keeper_.spawn(keep_connected());
    const DeviceId id{Driver::kNbd, *index_};
    co_await blocking(shape_requests, id, longest_request(*setup_.device));
  }

  // Makes the device if there is none yet.
  Task<Status> open_session() {
    session_ = std::make_unique<Session>(*setup_.device);
    Status status;
    {
      NbdLinks links;
      status = session_->open(links.sockets);
      if (status) status = co_await blocking(shake_hands, &links);
      if (status) status = co_await hand_over(links);
    }
    if (!status) co_await close_session();
    co_return status;
  }

  Task<Status> hand_over(const NbdLinks& links) {
    if (index_) co_return co_await blocking(nbd_reconnect, setup_.array, *index_, &links);
    const Result<u32> index = co_await blocking(nbd_connect, setup_.array, &links);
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
