#include "tests/nbd/fixture.h"

#include "daemon/nbd/listeners.h"
#include "lib/io/sockets.h"

namespace weft::nbd {
namespace {

constexpr int kPatienceSeconds = 60;

template <typename Number>
Number field(const std::string& bytes, size_t offset) {
  return load<Number>(reinterpret_cast<const u8*>(&bytes[offset]));
}

}  // namespace

RawClient::RawClient(const std::string& path) : fd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
  const SocketAddress address = *unix_address(path);
  WEFT_CHECK(::connect(fd.get(), address.get(), address.length) == 0);
  const timeval patience{.tv_sec = kPatienceSeconds, .tv_usec = 0};
  setsockopt(fd.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
}

void RawClient::send(std::string_view bytes) const {
  ::send(fd.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
}

std::string RawClient::receive(size_t size) const {
  std::string bytes(size, '\0');
  const ssize_t received = size == 0 ? 0 : recv(fd.get(), bytes.data(), size, MSG_WAITALL);
  EXPECT_FALSE(received < 0 && errno == EAGAIN) << "the server neither answered nor hung up";
  bytes.resize(static_cast<size_t>(std::max<ssize_t>(received, 0)));
  return bytes;
}

void RawClient::greet(u32 flags) const {
  EXPECT_EQ(receive(18), std::string("NBDMAGICIHAVEOPT\0\3", 18));
  send(pack(flags));
}

u32 RawClient::ask(u32 number, const std::string& data) const {
  send(option(number, data));
  while (true) {
    const std::string header = receive(20);
    if (header.size() < 20) return kClosed;
    EXPECT_EQ(header.substr(0, 12), pack(kOptionReplyMagic, number));
    EXPECT_EQ(receive(field<u32>(header, 16)).size(), field<u32>(header, 16));
    const u32 type = field<u32>(header, 12);
    if (type == kRepAck || type >= kRepError) return type;
  }
}

u32 RawClient::reply(u64 cookie) const {
  const std::string header = receive(16);
  if (header.size() < 16) return kClosed;
  EXPECT_EQ(field<u32>(header, 0), kSimpleReplyMagic);
  EXPECT_EQ(field<u64>(header, 8), cookie);
  return field<u32>(header, 4);
}

void NbdTest::start(NbdOptions options, TlsPtr tls) {
  std::promise<void> started;
  std::future<void> ready = started.get_future();
  thread_ = std::thread([this, options = std::move(options), tls = std::move(tls),
                         done = std::move(started)]() mutable {
    const std::unique_ptr<Ring> ring = *Ring::create();
    ring->set_threads(2);
    NbdServer owned(device, options);
    ring_ = ring.get();
    server = &owned;
    Fd tcp = std::move(listen_tcp("127.0.0.1:0")->front());
    tcp_address = address_of(tcp);
    owned.listen(std::move(tcp), tls);
    owned.listen(*listen_unix(path), tls);
    done.set_value();
    ring->run(serve_until_stopped());
    leave_.get_future().wait();
  });
  ready.wait();
}

Task<> NbdTest::serve_until_stopped() {
  while (!stopping_) co_await changed_.wait();
  co_await server->stop();
  stopped_ = true;
  while (!leaving_) co_await changed_.wait();
}

void NbdTest::begin_stop() {
  on_server([this] {
    stopping_ = true;
    changed_.notify_all();
  });
}

void NbdTest::await_stop() {
  await([this] { return stopped_; });
}

void NbdTest::TearDown() {
  if (!thread_.joinable()) return;
  on_server([this] {
    stopping_ = leaving_ = true;
    device.release();
    changed_.notify_all();
  });
  leave_.set_value();
  thread_.join();
}

void NbdTest::await(const std::function<bool()>& condition) {
  for (int tries = 0; !on_server(condition); ++tries) {
    ASSERT_LT(tries, kPatienceSeconds * 1000);
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

NbdHandle NbdTest::connect(bool structured) const {
  NbdHandle handle(nbd_create());
  nbd_set_request_structured_replies(handle.get(), structured);
  nbd_set_uri_allow_local_file(handle.get(), true);
  nbd_add_meta_context(handle.get(), LIBNBD_CONTEXT_BASE_ALLOCATION);
  EXPECT_EQ(nbd_connect_uri(handle.get(), uri.c_str()), 0) << last_nbd_error();
  return handle;
}

RawClient NbdTest::transmitting() const {
  RawClient client(path);
  client.greet();
  EXPECT_EQ(client.ask(kOptGo, pack(u32{0}, u16{0})), kRepAck);
  return client;
}

}  // namespace weft::nbd
