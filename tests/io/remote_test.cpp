#include <poll.h>

#include <atomic>
#include <csignal>
#include <filesystem>
#include <thread>

#include "lib/io/open_disk.h"
#include "lib/runtime/sync.h"
#include "tests/io/support.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr MemberOffset kRemoteStart{0};

Task<Status> at_once(Status status) { co_return status; }

// Carries one connection to a Unix socket, at 4 KiB for each `pause` in either direction.
class SlowLink {
 public:
  SlowLink(const std::string& from, const std::string& to)
      : listener_(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)),
        server_(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
    const SocketAddress near = *unix_address(from);
    const SocketAddress far = *unix_address(to);
    WEFT_CHECK(bind(listener_.get(), near.get(), near.length) == 0 &&
               listen(listener_.get(), 1) == 0 &&
               connect(server_.get(), far.get(), far.length) == 0);
    thread_ = std::jthread([this](const std::stop_token& stop) { carry(stop); });
  }

  std::atomic<Duration> pause{};

 private:
  void carry(const std::stop_token& stop) const {
    const Fd client(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    std::array<pollfd, 2> ends{{{client.get(), POLLIN, 0}, {server_.get(), POLLIN, 0}}};
    std::array<u8, 4 * kKiB> bytes{};
    while (!stop.stop_requested()) {
      if (poll(ends.data(), ends.size(), 10) <= 0) continue;
      for (size_t from = 0; from < ends.size(); ++from) {
        if (ends[from].revents == 0) continue;
        const ssize_t count = read(ends[from].fd, bytes.data(), bytes.size());
        if (count <= 0 || send(ends[1 - from].fd, bytes.data(), count, MSG_NOSIGNAL) != count)
          return;
      }
      std::this_thread::sleep_for(pause.load());
    }
  }

  Fd listener_;
  Fd server_;
  std::jthread thread_;
};

class RemoteTest : public RingTest {
 protected:
  // Starts nbdkit, on `socket` unless the arguments have a port.
  void serve(std::vector<std::string> arguments) {
    server.reset();
    const std::string ready = scratch.path("pid");
    std::filesystem::remove(socket);
    std::filesystem::remove(ready);
    if (arguments[0] != "-p") arguments.insert(arguments.begin(), {"-U", socket});
    arguments.insert(arguments.begin(), {"nbdkit", "-f", "--log=null", "-P", ready});
    server = std::make_unique<Child>(std::move(arguments));
    await_file(ready);
  }

  // A port of the loopback address, which stays reserved for a server that shares addresses.
  std::string free_port() {
    const SocketAddress any = resolve("127.0.0.1", "0")->front();
    reservation = Fd(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
    set_option(reservation.get(), SOL_SOCKET, SO_REUSEADDR, 1);
    WEFT_CHECK(bind(reservation.get(), any.get(), any.length) == 0);
    const std::string address = local_address(reservation.get()).text();
    return address.substr(address.find(':') + 1);
  }

  DiskOptions options() {
    return {.timeout = [this] { return timeout; }};
  }
  Result<DiskPtr> open() { return run(open_disk(uri, options())); }

  DiskPtr open_through_link() {
    serve({"memory", "16M"});
    link.emplace(scratch.path("link"), socket);
    uri = "nbd+unix:///?socket=" + scratch.path("link");
    return *open();
  }

  void expect_round_trip(Disk& disk) {
    const Buffer data = noise(12 * kMiB, 3);
    const Buffer back = Buffer::zeroed(data.size());
    const auto cut = [](const Buffer& buffer, size_t first, size_t second) {
      return std::array<iovec, 3>{
          {{buffer.data(), first},
           {buffer.data() + first, second},
           {buffer.data() + first + second, buffer.size() - first - second}}};
    };
    ASSERT_TRUE(works(run(disk.writev(kRemoteStart + 4096, cut(data, 8192, 3 * kMiB)))));
    ASSERT_TRUE(works(run(disk.flush())));
    Group group;
    const auto parts = cut(back, kMiB + 4096, 4096);
    group.spawn(disk.readv(kRemoteStart + 4096, parts));
    group.spawn(disk.read(kRemoteStart + 8192, block.bytes()));
    run(group.join());
    ASSERT_TRUE(works(group.status()));
    EXPECT_TRUE(same(back.bytes(), data.bytes()));
    EXPECT_TRUE(same(block.bytes(), data.bytes().subspan(4096, 4096)));
  }

  std::string socket = scratch.path("socket");
  std::string uri = "nbd+unix:///?socket=" + socket;
  Fd reservation;
  std::unique_ptr<Child> server;
  std::optional<SlowLink> link;
  Duration timeout = 60s;
  Buffer block = Buffer::zeroed(kBlockSize);
};

TEST_F(RemoteTest, AnIdleConnectionThatEndsIsNoticed) {
  serve({"memory", "16M"});
  const DiskPtr disk = *open();
  EXPECT_TRUE(works(disk->check_presence()));
  server.reset();
  EXPECT_TRUE(fails(disk->check_presence(), Errc::kGone, "disconnected"));
}

TEST_F(RemoteTest, KeepsWithinWhatNbdkitAdvertises) {
  serve({"--filter=blocksize-policy", "memory", "16777728", "blocksize-minimum=4096",
         "blocksize-preferred=4096", "blocksize-maximum=64K", "blocksize-error-policy=error"});
  const DiskPtr disk = *open();
  EXPECT_TRUE(disk->shared());
  EXPECT_EQ(disk->size(), 16 * kMiB);
  expect_round_trip(*disk);
}

TEST_F(RemoteTest, WorksWithQemuNbd) {
  const Child qemu({"qemu-nbd", "-tfraw", "-k", socket, "-x", "a b", "--pid-file",
                    scratch.path("pid"), scratch.file("image", 16 * kMiB)});
  await_file(scratch.path("pid"));
  uri = "nbd+unix:///other?socket=" + socket;
  EXPECT_TRUE(fails(open(), Errc::kGone, "no export named 'other'"));
  uri = "nbd+unix:///a%20b?socket=" + socket;
  expect_round_trip(**open());
}

TEST_F(RemoteTest, BelievesOnlyAServerThatItsAuthoritySigned) {
  const std::string port = free_port();
  make_certificates(scratch.path("ours"));
  make_certificates(scratch.path("other"));
  serve({"-p", port, "-i", "127.0.0.1", "--tls=require", "--tls-certificates", scratch.path("ours"),
         "memory", "16M"});
  const auto open_with = [&](const std::string& query) {
    uri = "nbds://127.0.0.1:" + port + query;
    return open();
  };
  EXPECT_TRUE(fails(open_with(""), Errc::kInvalid, "tls-certificates"));
  EXPECT_TRUE(fails(open_with("?tls-certificates=/none"), Errc::kNotFound, "ca-cert.pem"));
  EXPECT_TRUE(
      fails(open_with("?tls-certificates=" + scratch.path("other")), Errc::kGone, "certif"));
  const DiskPtr disk = *open_with("?tls-certificates=" + scratch.path("ours"));
  expect_round_trip(*disk);
  server.reset();
  EXPECT_TRUE(fails(run(disk->write(kRemoteStart, noise(8 * kMiB, 1).bytes())), Errc::kGone));
}

TEST_F(RemoteTest, AnUnfitExportIsNamedWithTheCause) {
  EXPECT_TRUE(fails(open(), Errc::kGone, "cannot reach " + uri));
  serve({"-r", "memory", "1M"});
  EXPECT_TRUE(fails(open(), Errc::kPermission, uri + " is read-only"));
  EXPECT_TRUE(works(run(open_disk(uri, {.read_only = true}))));
  serve({"eval", "get_size=echo 1M", "pread=exit 1", "pwrite=exit 1"});
  EXPECT_TRUE(fails(open(), Errc::kUnsupported, uri + " cannot flush"));
  serve({"--filter=blocksize-policy", "memory", "1M", "blocksize-minimum=8K",
         "blocksize-preferred=8K"});
  EXPECT_TRUE(fails(open(), Errc::kUnsupported, "blocks of 8192 bytes"));
  server->freeze();
  timeout = 100ms;
  EXPECT_TRUE(fails(open(), Errc::kGone, "no answer"));
}

TEST_F(RemoteTest, AFailedRequestLosesNothingElseButAFailedFlushLosesTheDisk) {
  serve({"eval", "get_size=echo 1M", "pread=echo EIO >&2; exit 1",
         "pwrite=cat >/dev/null; echo ENOSPC >&2; exit 1", "flush=exit 1"});
  const DiskPtr disk = *open();
  EXPECT_TRUE(fails(run(disk->read(kRemoteStart, block.bytes())), Errc::kIo, uri));
  EXPECT_TRUE(fails(run(disk->write(kRemoteStart, block.bytes())), Errc::kNoSpace, uri));
  EXPECT_TRUE(fails(run(disk->flush()), Errc::kIo, "flush"));
  EXPECT_TRUE(fails(run(disk->flush()), Errc::kGone));
}

TEST_F(RemoteTest, ARestartedServerIsANewDisk) {
  serve({"memory", "16M"});
  const DiskPtr idle = *open();
  const DiskPtr busy = *open();
  server->freeze();
  const Buffer data = noise(4 * kMiB, 1);
  Group group;
  for (u64 i = 0; i < 4; ++i)
    group.spawn(busy->write(kRemoteStart + i * data.size(), data.bytes()));
  serve({"memory", "16M"});
  run(group.join());
  EXPECT_TRUE(fails(group.status(), Errc::kGone, uri));
  EXPECT_TRUE(fails(run(idle->flush()), Errc::kGone, uri));
  EXPECT_TRUE(fails(run(idle->read(kRemoteStart, block.bytes())), Errc::kGone));
  expect_round_trip(**open());
}

TEST_F(RemoteTest, ANewTimeoutAppliesAtOnceAndWritesStillQueuedNeverLand) {
  const std::string port = free_port();
  serve({"-p", port, "-i", "127.0.0.1", "memory", "16M"});
  uri = "nbd://127.0.0.1:" + port;
  const DiskPtr disk = *open();
  server->freeze();
  ring->call_at(now() + 50ms, [&] { timeout = 100ms; });
  const Buffer data = noise(kMiB, 1);
  EXPECT_TRUE(fails(run(disk->write(kRemoteStart, data.bytes())), Errc::kGone, "did not answer"));
  server->signal(SIGCONT);
  timeout = 60s;
  EXPECT_TRUE(fails(run(disk->flush()), Errc::kGone));
  run(sleep_for(200ms));
  ASSERT_TRUE(works(run((*open())->read(kRemoteStart, block.bytes()))));
  EXPECT_TRUE(same(block.bytes(), {zero_block(), kBlockSize}));
}

TEST_F(RemoteTest, OneCommandMayOutlastTheTimeoutWhileItsBytesMove) {
  const DiskPtr disk = open_through_link();
  expect_round_trip(*disk);  // Commands grow to their largest.
  link->pause = 12ms;
  timeout = 2s;
  const Buffer data = noise(kMiB, 1);
  const Buffer back(data.size());
  EXPECT_TRUE(works(run(disk->read(kRemoteStart, back.bytes()))));
  EXPECT_TRUE(works(run(disk->write(kRemoteStart, data.bytes()))));
}

TEST_F(RemoteTest, ReadsAndFlushesPassQueuedWrites) {
  const DiskPtr disk = open_through_link();
  link->pause = 2ms;
  const Buffer data = noise(64 * kKiB, 1);
  Group writes;
  for (u64 i = 0; i < 200; ++i)
    writes.spawn(disk->write(kRemoteStart + i * data.size(), data.bytes()));
  EXPECT_TRUE(works(run(disk->read(kRemoteStart, block.bytes()))));
  EXPECT_TRUE(works(run(disk->flush())));
  EXPECT_GT(writes.running(), 100);
  link->pause = 0ms;
  run(writes.join());
  EXPECT_TRUE(works(writes.status()));
}

TEST_F(RemoteTest, AGateStopsWhatIsStillQueued) {
  serve({"memory", "16M"});
  const DiskPtr disk = *open();
  Status verdict;
  const Disk::Gate gate = [&] { return at_once(verdict); };
  const Buffer data = noise(12 * kMiB, 1);
  const iovec part{data.data(), data.size()};
  Group writes;
  writes.spawn(disk->writev_gated(kRemoteStart, std::span(&part, 1), gate));
  verdict = fail(Errc::kGone, "taken");
  run(writes.join());
  EXPECT_TRUE(fails(writes.status(), Errc::kGone, "taken"));
  ASSERT_TRUE(works(run(disk->read(kRemoteStart + kMiB, block.bytes()))));
  EXPECT_TRUE(same(block.bytes(), {zero_block(), kBlockSize}));
}

TEST_F(RemoteTest, AServerThatAnswersAllButOneCommandTimesOut) {
  serve({"--filter=delay", "memory", "1M", "delay-write=600"});
  const DiskPtr disk = *open();
  timeout = 500ms;
  Group write;
  write.spawn(disk->write(kRemoteStart, {zero_block(), kBlockSize}));
  while (run(disk->read(kRemoteStart, block.bytes()))) run(sleep_for(10ms));
  run(write.join());
  EXPECT_TRUE(fails(write.status(), Errc::kGone, "did not answer"));
}

TEST_F(RemoteTest, CommandsThatAFrozenServersKernelTakesAreNoProgress) {
  const std::string port = free_port();
  serve({"-p", port, "-i", "127.0.0.1", "memory", "1M"});
  uri = "nbd://127.0.0.1:" + port;
  const DiskPtr disk = *open();
  server->freeze();
  timeout = 500ms;
  Group reads;
  while (reads.status().ok()) {
    reads.spawn(disk->transfer_urgently(false, kRemoteStart, block.bytes()));
    run(sleep_for(50ms));
  }
  run(reads.join());
  EXPECT_TRUE(fails(reads.status(), Errc::kGone, "did not answer"));
}

TEST_F(RemoteTest, OpeningASilentExportCanBeGivenUp) {
  serve({"memory", "1M"});
  server->freeze();
  const std::stop_source source;
  ring->call_at(now() + 10ms, [&] { source.request_stop(); });
  EXPECT_TRUE(fails(run(open_disk(uri, {.give_up = source.get_token()})), Errc::kGone, "given up"));
}

}  // namespace
}  // namespace weft
