// A connection carries one request and one reply. Each is bounded in size and in time, and so is
// the number of connections of each kind.
#include "daemon/control.h"

#include <boost/asio/basic_socket_acceptor.hpp>
#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>
#include <csignal>
#include <future>
#include <list>
#include <thread>

#include "daemon/metrics.h"
#include "lib/base/codec.h"
#include "lib/io/uri.h"

namespace weft {
namespace {

namespace asio = boost::asio;
using Protocol = asio::generic::stream_protocol;
using ErrorCode = boost::system::error_code;

constexpr size_t kMaxConnections = 64;
constexpr size_t kMaxHttpBytes = 8 * kKiB;
constexpr auto kTransferTime = std::chrono::seconds(10);

void mask_signals(int how) {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&signals, number);
  pthread_sigmask(how, &signals, nullptr);
}

std::vector<u8> http_reply(std::string_view status, std::string_view body) {
  const std::string text = fmt::format(
      "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
      "Content-Length: {}\r\nConnection: close\r\n\r\n{}",
      status, body.size(), body);
  return {text.begin(), text.end()};
}

std::vector<u8> metrics_reply(const ControlReply& reply) {
  if (reply.error) return http_reply("503 Service Unavailable", reply.error->message + "\n");
  return http_reply("200 OK", metrics_text(reply));
}

struct Port {
  asio::basic_socket_acceptor<Protocol> acceptor;
  asio::steady_timer pause;
  bool http = false;
  // Each connection holds a copy.
  std::shared_ptr<bool> tally = std::make_shared<bool>();
};

class ControlConnection : public std::enable_shared_from_this<ControlConnection> {
 public:
  ControlConnection(Protocol::socket socket, const Port& port,
                    const ControlServer::Handlers& handlers)
      : socket_(std::move(socket)),
        deadline_(socket_.get_executor()),
        http_(port.http),
        tally_(port.tally),
        handlers_(handlers) {}

  void start() {
    limit_time();
    receive();
  }

 private:
  void limit_time() {
    deadline_.expires_after(kTransferTime);
    deadline_.async_wait([weak = weak_from_this()](ErrorCode error) {
      if (const auto self = weak.lock(); self && !error) error = self->socket_.close(error);
    });
  }

  void receive() {
    socket_.async_read_some(asio::buffer(chunk_),
                            [self = shared_from_this()](ErrorCode error, size_t count) {
                              if (!error) self->received(count);
                            });
  }

  void received(size_t count) {
    bytes_.insert(bytes_.end(), chunk_.begin(), chunk_.begin() + static_cast<ssize_t>(count));
    if (!(http_ ? take_http() : take_command())) receive();
  }

  // These two return whether the request is over.
  bool take_command() {
    if (bytes_.size() < kLengthBytes) return false;
    const u64 length = Decoder(bytes_).fixed(kLengthBytes);
    Result<ControlCommand> command = fail(Errc::kInvalid, "the control message is too long");
    if (length <= kMaxCommandBytes) {
      if (bytes_.size() < kLengthBytes + length) return false;
      command = decode_command(ConstBytes(bytes_).subspan(kLengthBytes, length));
    }
    command ? dispatch(std::move(*command)) : send(encode_reply({.error = command.error()}));
    return true;
  }

  bool take_http() {
    const std::string_view text(reinterpret_cast<const char*>(bytes_.data()), bytes_.size());
    if (text.find("\r\n\r\n") == std::string_view::npos) return text.size() > kMaxHttpBytes;
    if (text.starts_with("GET /metrics ") || text.starts_with("GET /metrics?")) {
      dispatch({.verb = Verb::kStatus});
    } else {
      send(http_reply("404 Not Found", "The metrics are at /metrics.\n"));
    }
    return true;
  }

  void dispatch(ControlCommand command) {
    deadline_.cancel();
    if (!handlers_.command) return;
    // The connection moves on with the reply, so that it ends on this thread.
    auto held = std::make_shared<std::shared_ptr<ControlConnection>>(shared_from_this());
    handlers_.command(std::move(command),
                      [held, executor = socket_.get_executor()](ControlReply reply) {
                        asio::post(executor, [self = std::move(*held), reply = std::move(reply)] {
                          self->send(self->http_ ? metrics_reply(reply) : encode_reply(reply));
                        });
                      });
  }

  void send(std::vector<u8> reply) {
    bytes_ = std::move(reply);
    limit_time();
    asio::async_write(socket_, asio::buffer(bytes_),
                      [self = shared_from_this()](ErrorCode, size_t) {});
  }

  Protocol::socket socket_;
  asio::steady_timer deadline_;
  bool http_;
  std::shared_ptr<bool> tally_;
  const ControlServer::Handlers& handlers_;
  std::array<u8, kBlockSize> chunk_{};
  std::vector<u8> bytes_;
};

}  // namespace

void block_signals() {
  mask_signals(SIG_BLOCK);
  (void)std::signal(SIGPIPE, SIG_IGN);
  (void)std::signal(SIGXFSZ, SIG_IGN);
}

struct ControlServer::ControlState {
  void add_port(Fd listener, bool http) {
    SocketAddress address;
    getsockname(listener.get(), reinterpret_cast<sockaddr*>(&address.storage), &address.length);
    const Protocol protocol(address.storage.ss_family, 0);
    accept(ports.emplace_back(
        Port{{context, protocol, listener.release()}, asio::steady_timer(context), http}));
  }

  void accept(Port& port) {
    port.acceptor.async_accept([this, &port](ErrorCode error, Protocol::socket socket) {
      if (!error) std::make_shared<ControlConnection>(std::move(socket), port, handlers)->start();
      accept_when_free(port, error.failed());
    });
  }

  // Meanwhile callers wait in the kernel's queue.
  void accept_when_free(Port& port, bool after_error) {
    if (!after_error && static_cast<size_t>(port.tally.use_count()) <= kMaxConnections) {
      accept(port);
      return;
    }
    port.pause.expires_after(std::chrono::milliseconds(50));
    port.pause.async_wait([this, &port](ErrorCode) { accept_when_free(port, false); });
  }

  void await_signal() {
    signals.async_wait([this](ErrorCode error, int number) {
      if (error) return;
      const std::function<void()>& handler =
          number == SIGHUP ? handlers.reload : handlers.terminate;
      if (handler) handler();
      await_signal();
    });
  }

  Handlers handlers;
  asio::io_context context{1};
  asio::signal_set signals{context, SIGTERM, SIGINT, SIGHUP};
  std::list<Port> ports;
  std::thread thread;
};

ControlServer::ControlServer(Fd control, std::vector<Fd> metrics, Handlers handlers)
    : state_(std::make_unique<ControlState>()) {
  state_->handlers = std::move(handlers);
  state_->add_port(std::move(control), false);
  for (Fd& listener : metrics) state_->add_port(std::move(listener), true);
  state_->await_signal();
  state_->thread = std::thread([state = state_.get()] {
    mask_signals(SIG_UNBLOCK);
    state->context.run();
  });
}

ControlServer::~ControlServer() {
  asio::post(state_->context, [this] { state_->context.stop(); });
  state_->thread.join();
}

void ControlServer::stop_listening() {
  std::promise<void> stopped;
  asio::post(state_->context, [&] {
    state_->handlers = {};
    stopped.set_value();
  });
  stopped.get_future().wait();
}

}  // namespace weft
