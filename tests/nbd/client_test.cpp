// What real clients see.

#include <sys/inotify.h>
#include <csignal>
#include <filesystem>

#include "daemon/nbd/listeners.h"
#include "lib/io/sockets.h"
#include "tests/nbd/fixture.h"

namespace weft::nbd {
namespace {

namespace fs = std::filesystem;

TEST_F(NbdTest, AdvertisesWhatItServes) {
  start();
  const NbdHandle handle = connect();
  for (const auto can : {nbd_can_flush, nbd_can_fua, nbd_can_trim, nbd_can_zero, nbd_can_fast_zero,
                         nbd_can_df, nbd_can_multi_conn, nbd_can_cache}) {
    EXPECT_EQ(can(handle.get()), 1);
  }
  EXPECT_EQ(nbd_get_size(handle.get()), kSize);
  EXPECT_EQ(nbd_is_read_only(handle.get()), 0);
  EXPECT_EQ(nbd_get_block_size(handle.get(), LIBNBD_SIZE_MINIMUM), 512);
  EXPECT_EQ(nbd_get_block_size(handle.get(), LIBNBD_SIZE_PREFERRED), 4096);
  EXPECT_EQ(nbd_get_block_size(handle.get(), LIBNBD_SIZE_MAXIMUM), 32 * kMiB);
  EXPECT_EQ(nbd_can_df(connect(false).get()), 0);
  EXPECT_EQ(run_program({"sh", "-c", R"(nbdinfo --list "$0" | grep -q 'export="tank"')", uri}), 0);
}

// Each round has up to sixteen requests in flight, on separate ranges.
void exercise(nbd_handle* handle, std::vector<u8>& model, u64 seed) {
  constexpr u64 kLane = kSize / 16;
  Random random(seed);
  for (int round = 0; round < 12; ++round) {
    std::vector<std::pair<u64, Buffer>> reads;
    std::vector<Buffer> writes;
    std::vector<int64_t> cookies;
    for (u64 lane = 0; lane < kSize; lane += kLane) {
      const u64 length = random.between(1, random.one_in(6) ? kLane / 512 : 40) * 512;
      const u64 at = lane + random.between(0, (kLane - length) / 512) * 512;
      const u64 kind = random.below(5);
      if (kind < 2) {
        u8* into = reads.emplace_back(at, Buffer(length)).second.data();
        cookies.push_back(nbd_aio_pread(handle, into, length, at, {}, 0));
      } else if (kind < 4) {
        const u8* data = writes.emplace_back(noise(length, random.next())).data();
        std::memcpy(&model[at], data, length);
        cookies.push_back(nbd_aio_pwrite(handle, data, length, at, {}, 0));
      } else {
        std::memset(&model[at], 0, length);
        cookies.push_back(nbd_aio_zero(handle, length, at, {}, 0));
      }
    }
    while (nbd_aio_in_flight(handle) > 0) ASSERT_EQ(nbd_poll(handle, 60000), 1);
    for (const int64_t cookie : cookies) ASSERT_EQ(nbd_aio_command_completed(handle, cookie), 1);
    for (const auto& [at, data] : reads) ASSERT_TRUE(same(data.bytes(), {&model[at], data.size()}));
  }
}

TEST_F(NbdTest, RandomRequestsMatchAPlainBuffer) {
  device.shuffle = true;
  start();
  std::vector<u8> model(kSize);
  exercise(connect(true).get(), model, 1);
  exercise(connect(false).get(), model, 2);
  uri = "nbd://" + tcp_address;
  exercise(connect(true).get(), model, 3);
  EXPECT_TRUE(on_server([&] { return same(device.data, model); }));
}

TEST_F(NbdTest, TheLargestRequestsWorkInEveryFormOfReply) {
  device.shuffle = true;
  start();
  const Buffer data = noise(32 * kMiB, 4);
  ASSERT_EQ(nbd_pwrite(connect().get(), data.data(), data.size(), 512, LIBNBD_CMD_FLAG_FUA), 0);
  EXPECT_EQ(on_server([&] { return device.fua_bytes; }), data.size());
  for (const bool structured : {false, true}) {
    const Buffer back = Buffer::zeroed(data.size());
    ASSERT_EQ(nbd_pread(connect(structured).get(), back.data(), back.size(), 512, 0), 0);
    EXPECT_TRUE(same(back.bytes(), data.bytes()));
  }
  int chunks = 0;
  const auto count = [](void* counter, const void*, size_t, u64, unsigned, int*) {
    ++*static_cast<int*>(counter);
    return 0;
  };
  const Buffer back = Buffer::zeroed(data.size());
  ASSERT_EQ(nbd_pread_structured(connect().get(), back.data(), back.size(), 512,
                                 {count, &chunks, nullptr}, LIBNBD_CMD_FLAG_DF),
            0);
  EXPECT_EQ(chunks, 1);
  EXPECT_TRUE(same(back.bytes(), data.bytes()));
}

TEST_F(NbdTest, AnErrorLateInALargeRequestCostsOnlyThatRequest) {
  device.bad_byte = 30 * kMiB;
  start();
  const Buffer data = Buffer::zeroed(32 * kMiB);
  for (const bool structured : {false, true}) {
    const NbdHandle handle = connect(structured);
    EXPECT_EQ(nbd_pread(handle.get(), data.data(), data.size(), 0, 0), -1);
    EXPECT_EQ(nbd_get_errno(), EIO);
    EXPECT_EQ(nbd_pwrite(handle.get(), data.data(), data.size(), 0, 0), -1);
    EXPECT_EQ(nbd_get_errno(), EIO);
    EXPECT_EQ(nbd_pread(handle.get(), data.data(), kMiB, 0, 0), 0);
  }
  // Once a simple reply has promised success, hanging up is the only honest way to fail.
  on_server([&] { device.spared = 1; });
  const NbdHandle handle = connect(false);
  EXPECT_EQ(nbd_pread(handle.get(), data.data(), data.size(), 0, 0), -1);
  EXPECT_EQ(nbd_aio_is_ready(handle.get()), 0);
}

std::vector<u32> extents_of(nbd_handle* handle, u64 offset, u64 length, u32 flags) {
  std::vector<u32> found;
  const auto collect = [](void* into, const char*, u64, u32* entries, size_t count, int*) {
    static_cast<std::vector<u32>*>(into)->assign(entries, entries + count);
    return 0;
  };
  EXPECT_EQ(nbd_block_status(handle, length, offset, {collect, &found, nullptr}, flags), 0);
  return found;
}

TEST_F(NbdTest, BlockStatusFollowsWritesTrimsAndZeros) {
  start();
  const NbdHandle handle = connect();
  const Buffer data = noise(16384, 5);
  ASSERT_EQ(nbd_pwrite(handle.get(), data.data(), data.size(), 4096, 0), 0);
  ASSERT_EQ(nbd_trim(handle.get(), 4096, 8192, LIBNBD_CMD_FLAG_FUA), 0);
  ASSERT_EQ(nbd_zero(handle.get(), 4096, 16384, LIBNBD_CMD_FLAG_FAST_ZERO), 0);
  EXPECT_EQ(extents_of(handle.get(), 0, 65536, 0),
            (std::vector<u32>{4096, 3, 4096, 0, 4096, 3, 4096, 0, 49152, 3}));
  EXPECT_EQ(extents_of(handle.get(), 4096, 65536, LIBNBD_CMD_FLAG_REQ_ONE),
            (std::vector<u32>{4096, 0}));
  EXPECT_EQ(nbd_cache(handle.get(), kSize, 0, 0), 0);
  EXPECT_EQ(nbd_flush(handle.get(), 0), 0);
  EXPECT_EQ(on_server([&] { return device.flushes; }), 1U);
  EXPECT_EQ(on_server([&] { return device.fua_bytes; }), 4096U);
}

TEST_F(NbdTest, NbdcopyAndQemuAgreeOnAnImage) {
  start();
  const std::string image = scratch.path("image");
  const Buffer data = noise(5 * kMiB + 512, 6);
  write_file(image, {reinterpret_cast<const char*>(data.data()), data.size()});
  fs::resize_file(image, kSize);
  ASSERT_EQ(run_program({"nbdcopy", "--flush", image, uri}), 0);
  const std::vector<std::string> compare{"qemu-img", "compare", "-qfraw", "-Fraw", image, uri};
  EXPECT_EQ(run_program(compare), 0);
  on_server([&] { ++device.data[kMiB]; });
  EXPECT_EQ(run_program(compare), 1);
}

class TlsTest : public NbdTest {
 protected:
  [[nodiscard]] std::string secure(const std::string& user, const std::string& query) const {
    return fmt::format("nbds://{}{}/tank?{}", user, tcp_address, query);
  }
  static bool admitted(const std::string& address) {
    const NbdHandle handle(nbd_create());
    nbd_set_uri_allow_local_file(handle.get(), true);
    return nbd_connect_uri(handle.get(), address.c_str()) == 0;
  }
  // Writes through qemu, and checks that it arrived.
  void expect_qemu_works(const std::string& credentials) {
    const std::string image =
        fmt::format("driver=nbd,server.type=inet,server.host=127.0.0.1,server.port={},tls-creds=t",
                    tcp_address.substr(tcp_address.find(':') + 1));
    EXPECT_EQ(run_program({"qemu-io", "--object", credentials + ",id=t,endpoint=client",
                           "--image-opts", image, "-cwrite -qP 90 0 3M", "-cread -qP 90 0 3M"}),
              0);
    EXPECT_EQ(on_server([&] { return device.data[3 * kMiB - 1]; }), 90);
  }

  void SetUp() override { std::signal(SIGPIPE, SIG_IGN); }

  const std::string key = "alice:000102030405060708090a0b0c0d0e0f\n";
};

TEST_F(TlsTest, OnlyAClientThatTheAuthoritySignedGetsIn) {
  const std::string good = scratch.path("good");
  make_certificates(good);
  start({.name = "tank"}, *load_tls_certificates(good));
  const auto admitted_with = [&](const std::string& name, const std::string& identity) {
    const std::string folder = scratch.path(name);
    fs::create_directory(folder);
    fs::copy(good + "/ca-cert.pem", folder);
    for (const std::string part : {"-cert.pem", "-key.pem"}) {
      if (!identity.empty()) fs::copy(identity + part, fs::path(folder) / ("client" + part));
    }
    return admitted(secure("", "tls-certificates=" + folder));
  };
  make_certificates(scratch.path("other"));
  EXPECT_FALSE(admitted("nbd://" + tcp_address));
  EXPECT_FALSE(admitted_with("nobody", ""));
  EXPECT_FALSE(admitted_with("stranger", scratch.path("other/client")));
  EXPECT_FALSE(admitted_with("server", good + "/server"));
  EXPECT_EQ(on_server([&] { return server->counters().accepted; }), 0U);
  EXPECT_TRUE(admitted_with("client", good + "/client"));

  uri = secure("", "tls-certificates=" + good);
  std::vector<u8> model(kSize);
  exercise(connect().get(), model, 7);
  expect_qemu_works("tls-creds-x509,dir=" + good);
}

TEST_F(TlsTest, ARevokedCertificateIsRefused) {
  const std::string folder = scratch.path("pki");
  make_certificates(folder);
  ASSERT_EQ(
      run_program({"sh", "-c",
                   "cd \"$0\" && echo 'crl_next_update = 9' > info && certtool --generate-crl "
                   "--load-ca-privkey ca-key.pem --load-ca-certificate ca-cert.pem --template "
                   "info --load-certificate client-cert.pem --outfile ca-crl.pem 2>/dev/null",
                   folder}),
      0);
  start({.name = "tank"}, *load_tls_certificates(folder));
  fs::remove(folder + "/ca-crl.pem");
  EXPECT_FALSE(admitted(secure("", "tls-certificates=" + folder)));
}

TEST_F(TlsTest, OnlyAClientWithItsKeyGetsIn) {
  const std::string keys = scratch.path("keys.psk");
  const std::string wrong = scratch.path("wrong.psk");
  write_file(keys, key);
  write_file(wrong, "alice:ff0102030405060708090a0b0c0d0e0f\nbob" + key.substr(5));
  start({.name = "tank"}, *load_tls_keys(keys));
  EXPECT_FALSE(admitted(secure("alice@", "tls-psk-file=" + wrong)));
  EXPECT_FALSE(admitted(secure("bob@", "tls-psk-file=" + wrong)));
  EXPECT_FALSE(admitted(secure("", "")));
  EXPECT_EQ(on_server([&] { return server->counters().accepted; }), 0U);

  uri = secure("alice@", "tls-psk-file=" + keys);
  std::vector<u8> model(kSize);
  exercise(connect(false).get(), model, 8);
  expect_qemu_works("tls-creds-psk,username=alice,dir=" + scratch.path(""));
  expect_qemu_works("tls-creds-psk,priority=NORMAL:-VERS-TLS1.3,username=alice,dir=" +
                    scratch.path(""));
}

TEST_F(TlsTest, NothingIsSaidInTheClear) {
  write_file(scratch.path("keys"), key);
  start({.name = "tank"}, *load_tls_keys(scratch.path("keys")));
  const RawClient client(path);
  client.greet();
  for (const u32 number : {kOptList, kOptInfo, kOptGo, kOptStructuredReply, 99U}) {
    EXPECT_EQ(client.ask(number, pack(u32{0}, u16{0})), kRepTlsRequired);
  }
  EXPECT_EQ(client.ask(kOptExportName), RawClient::kClosed);

  const RawClient hasty(path);
  hasty.greet();
  hasty.send(option(kOptStartTls) + option(kOptExportName));
  EXPECT_EQ(hasty.receive(100), pack(kOptionReplyMagic, kOptStartTls, kRepAck, u32{0}));
}

TEST_F(TlsTest, UnusableCredentialsAreNamed) {
  const std::string file = scratch.path("keys");
  EXPECT_TRUE(fails(load_tls_keys(file), Errc::kNotFound, file));
  write_file(file, "\n");
  EXPECT_TRUE(fails(load_tls_keys(file), Errc::kInvalid, "holds no key"));
  write_file(file, key + "bob:0011\n");
  EXPECT_TRUE(fails(load_tls_keys(file), Errc::kInvalid, "line 2"));

  const std::string folder = scratch.path("pki");
  EXPECT_TRUE(fails(load_tls_certificates(folder), Errc::kNotFound, "ca-cert.pem"));
  make_certificates(folder);
  fs::rename(folder + "/client-key.pem", folder + "/server-key.pem");
  EXPECT_TRUE(fails(load_tls_certificates(folder), Errc::kInvalid, "server-key.pem"));
  write_file(folder + "/ca-cert.pem", "");
  EXPECT_TRUE(fails(load_tls_certificates(folder), Errc::kInvalid, "ca-cert.pem"));
}

TEST(Listeners, AUnixSocketIsPrivateAndReplacesOnlyADeadOne) {
  const Scratch scratch;
  const std::string path = scratch.path("socket");
  Fd first = *listen_unix(path);
  EXPECT_EQ(fs::status(path).permissions(), fs::perms::owner_read | fs::perms::owner_write);
  EXPECT_TRUE(is_loopback(first));
  EXPECT_TRUE(fails(listen_unix(path), Errc::kBusy));
  first.reset();
  EXPECT_TRUE(works(listen_unix(path)));
  EXPECT_TRUE(fails(listen_unix(scratch.file("file", 1)), Errc::kRefused));
  EXPECT_TRUE(fails(listen_unix(scratch.path(std::string(200, 'x'))), Errc::kInvalid));
}

// A name that is made by a move was listened on before; one that bind() makes was not.
TEST(Listeners, AUnixSocketAppearsOnlyOnceItListens) {
  const Scratch scratch;
  const std::string path = scratch.path("socket");
  const Fd watch(inotify_init1(IN_NONBLOCK));
  ASSERT_GE(inotify_add_watch(watch.get(), scratch.path("").c_str(), IN_CREATE | IN_MOVED_TO), 0);
  const Fd listener = *listen_unix(path);
  alignas(inotify_event) std::array<char, 1024> events{};
  const ssize_t size = read(watch.get(), events.data(), events.size());
  u32 how = 0;
  for (ssize_t at = 0; at < size;) {
    const auto* event = reinterpret_cast<const inotify_event*>(&events.at(at));
    if (std::string_view(&events.at(at + sizeof *event)) == "socket") how |= event->mask;
    at += static_cast<ssize_t>(sizeof *event + event->len);
  }
  EXPECT_EQ(how, IN_MOVED_TO);
}

TEST(Listeners, TcpAddresses) {
  const std::vector<Fd> local = *listen_tcp("127.0.0.1:0");
  EXPECT_TRUE(is_loopback(local[0]));
  EXPECT_TRUE(fails(listen_tcp(address_of(local[0])), Errc::kBusy, address_of(local[0])));
  for (const char* text : {"", "10809", "::1", "localhost:http", "localhost:70000"}) {
    EXPECT_TRUE(fails(listen_tcp(text), Errc::kInvalid)) << text;
  }
  for (const char* host : {"::1", "::ffff:127.0.0.1", "127.3.2.1"}) {
    EXPECT_TRUE(resolve(host, "1")->front().is_loopback()) << host;
  }
  for (const char* host : {"", "::", "0.0.0.0", "192.0.2.1", "::ffff:192.0.2.1"}) {
    EXPECT_FALSE(resolve(host, "1")->front().is_loopback()) << host;
  }
}

}  // namespace
}  // namespace weft::nbd
