#include "daemon/nbd/server.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <list>

#include "daemon/nbd/handshake.h"
#include "daemon/nbd/transmission.h"
#include "lib/base/log.h"
#include "lib/base/text.h"

namespace weft {
namespace {

constexpr Duration kAcceptRetry = std::chrono::milliseconds(100);
constexpr Duration kBetweenComplaints = std::chrono::seconds(1);

struct ClientConnection {
  explicit ClientConnection(Fd socket) : channel(std::move(socket)) {}

  nbd::ClientChannel channel;
  bool greeting = true;
};

}  // namespace

struct NbdServer::ServerState {
  ServerState(BlockDevice& device, NbdOptions given) : options(std::move(given)), served(device) {}

  Task<> accept_from(Fd listener, TlsPtr tls);
  Task<> serve(Fd socket, TlsPtr tls);
  Task<Result<nbd::Agreement>> greet(ClientConnection& connection, TlsPtr tls) const;
  bool make_room();
  void refuse(const nbd::Socket& socket, std::string_view why);

  NbdOptions options;
  nbd::Export served;
  NbdCounters counters;
  std::list<ClientConnection> connections;  // Oldest first.
  std::list<RingRequest> listeners;
  Group tasks;
  bool stopping = false;
  Instant quiet_until = Instant::min();
};

Task<> NbdServer::ServerState::accept_from(Fd listener, TlsPtr tls) {
  fcntl(listener.get(), F_SETFL, O_NONBLOCK);
  RingRequest& arrival = listeners.emplace_back();
  while (true) {
    io_uring_prep_poll_add(arrival.sqe(), listener.get(), POLLIN);
    co_await arrival;
    if (stopping) break;
    Fd socket(accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (socket) {
      tasks.spawn(serve(std::move(socket), tls));
    } else if (errno != EAGAIN) {
      co_await sleep_for(kAcceptRetry);  // Out of descriptors, most likely.
    }
  }
}

Task<> NbdServer::ServerState::serve(Fd socket, TlsPtr tls) {
  if (!make_room()) {
    refuse(nbd::Socket(std::move(socket)),
           fmt::format("the limit of {} connections is reached", options.max_connections));
    co_return;
  }
  const auto connection = connections.emplace(connections.end(), std::move(socket));
  const Result<nbd::Agreement> agreement = co_await greet(*connection, std::move(tls));
  if (agreement) {
    ++counters.accepted;
    co_await nbd::transmit(served, connection->channel, *agreement);
  } else if (agreement.error().code != Errc::kGone) {
    refuse(connection->channel.socket(), agreement.error().message);
  }
  connections.erase(connection);
}

Task<Result<nbd::Agreement>> NbdServer::ServerState::greet(ClientConnection& connection,
                                                           TlsPtr tls) const {
  bool late = false;
  const auto timer = Loop::current().call_at(now() + options.handshake_time, [&] {
    late = true;
    connection.channel.socket().stop();
  });
  Result<nbd::Agreement> agreement =
      co_await nbd::shake_hands(connection.channel, *served.device, options.name, std::move(tls));
  connection.greeting = false;
  if (late) {
    co_return fail(Errc::kRefused, "its handshake took over {}",
                   format_seconds(std::chrono::duration<double>(options.handshake_time).count()));
  }
  Loop::current().cancel(timer);
  co_return agreement;
}

// At the limit the oldest unfinished handshake gives way, so that silent peers lock nobody out.
bool NbdServer::ServerState::make_room() {
  const auto open = [](ClientConnection& other) { return !other.channel.socket().stopped(); };
  if (std::ranges::count_if(connections, open) < options.max_connections) return true;
  for (ClientConnection& other : connections) {
    if (!other.greeting || !open(other)) continue;
    other.channel.socket().stop();
    refuse(other.channel.socket(), "its handshake was unfinished when connections ran out");
    return true;
  }
  return false;
}

void NbdServer::ServerState::refuse(const nbd::Socket& socket, std::string_view why) {
  ++counters.refused;
  if (now() < quiet_until) return;
  quiet_until = now() + kBetweenComplaints;
  log(Level::kWarning, "turned away an NBD client from {}: {}", socket.peer(), why);
}

NbdServer::NbdServer(BlockDevice& device, NbdOptions options)
    : state_(std::make_unique<ServerState>(device, std::move(options))) {}

NbdServer::~NbdServer() = default;

void NbdServer::listen(Fd listener, TlsPtr tls) {
  if (state_->stopping) return;
  state_->tasks.spawn(state_->accept_from(std::move(listener), std::move(tls)));
}

void NbdServer::serve(Fd socket, TlsPtr tls) {
  if (state_->stopping) return;
  state_->tasks.spawn(state_->serve(std::move(socket), std::move(tls)));
}

Task<> NbdServer::stop() {
  state_->stopping = true;
  for (RingRequest& listener : state_->listeners) listener.cancel();
  for (ClientConnection& connection : state_->connections) connection.channel.socket().stop();
  co_await state_->tasks.join();
}

NbdCounters NbdServer::counters() const {
  NbdCounters counters = state_->counters;
  counters.connections = state_->connections.size();
  return counters;
}

}  // namespace weft
