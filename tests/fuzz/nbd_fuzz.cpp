// Plays the input to the real server over a socket. Its first byte may ask for a valid handshake
// first, and for the rest to be shaped into requests, so that every depth is soon reached.
#include <sys/socket.h>

#include "daemon/nbd/protocol.h"
#include "daemon/nbd/server.h"
#include "lib/base/codec.h"
#include "lib/base/log.h"
#include "lib/runtime/buffer.h"
#include "lib/runtime/ring.h"
#include "tests/nbd/memory_device.h"
#include "tests/nbd/wire.h"

namespace weft::nbd {
namespace {

constexpr size_t kMostRequests = 32;

enum Mode : u8 {
  kGreet = 1 << 0,
  kStructured = 1 << 1,
  kGo = 1 << 2,
  kShape = 1 << 3,
  kProtect = 1 << 4,
  kDamage = 1 << 5,
  kDeaf = 1 << 6,
};

std::string script(u8 mode, Decoder input) {
  std::string bytes;
  if ((mode & kGreet) != 0) bytes += pack(u32{kFixedNewstyle | kNoZeroes});
  if ((mode & kStructured) != 0) {
    bytes += option(kOptStructuredReply);
    bytes +=
        option(kOptSetMetaContext,
               pack(u32{0}, u32{1}, u32{kAllocationContext.size()}).append(kAllocationContext));
  }
  if ((mode & kGo) != 0) bytes += option(kOptGo, pack(u32{0}, u16{0}));
  for (size_t i = 0; (mode & kShape) != 0 && i < kMostRequests && input.ok(); ++i) {
    const auto type = static_cast<u16>(input.fixed(1));
    const auto flags = static_cast<u16>(input.fixed(1));
    const u64 offset = input.fixed(2) * kSectorSize;
    const auto length = static_cast<u32>(input.fixed(2) * kSectorSize);
    bytes += request(type, offset, length, flags, i);
    if (type == kCmdWrite) bytes.append(std::min<u64>(length, 3 * kMiB), 'w');
  }
  while (input.ok() && !input.done()) bytes.push_back(static_cast<char>(input.fixed(1)));
  return bytes;
}

Task<> speak(int fd, std::string_view bytes) {
  while (!bytes.empty()) {
    RingRequest sending;
    io_uring_prep_send(sending.sqe(), fd, bytes.data(), bytes.size(), MSG_NOSIGNAL);
    const int sent = co_await sending;
    if (sent <= 0) break;
    bytes.remove_prefix(static_cast<size_t>(sent));
  }
  shutdown(fd, SHUT_WR);
}

// The server must close the connection by itself, and then have nothing left.
Task<> converse(BlockDevice& device, std::string bytes, bool deaf) {
  std::array<int, 2> pair{};
  WEFT_CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair.data()) == 0);
  const Fd client(pair[0]);
  const NbdOptions options{.name = "a"};
  NbdServer server(device, options);
  server.serve(Fd(pair[1]));
  Group speaker;
  speaker.spawn(speak(client.get(), bytes));
  const Buffer sink(256 * kKiB);
  for (int received = 1, turns = 0; received > 0; ++turns) {
    if (deaf && turns == 3) shutdown(client.get(), SHUT_RD);
    RingRequest receiving;
    io_uring_prep_recv(receiving.sqe(), client.get(), sink.data(), sink.size(), 0);
    received = co_await receiving;
  }
  co_await speaker.join();
  co_await server.stop();
  WEFT_CHECK(server.counters().connections == 0);
}

}  // namespace
}  // namespace weft::nbd

// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  using namespace weft::nbd;
  static MemoryDevice device(3 * kMiB);
  set_log_sink([](Level, std::string_view) {});
  Decoder input({data, size});
  const auto mode = static_cast<u8>(input.fixed(1));
  device.shuffle = true;
  device.protect = (mode & kProtect) != 0;
  device.bad_byte = (mode & kDamage) != 0 ? 2 * kMiB + kBlockSize : ~u64{0};
  static const std::unique_ptr<Ring> ring = *Ring::create();
  ring->run(converse(device, script(mode, input), (mode & kDeaf) != 0));
  return 0;
}
