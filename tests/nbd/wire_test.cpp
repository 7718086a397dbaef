// What clients that are old, wrong, stalled or gone see, and what they can do to the others.
#include <sys/ioctl.h>

#include <list>

#include "daemon/nbd/memory_quota.h"
#include "tests/nbd/fixture.h"

namespace weft::nbd {
namespace {

using namespace std::chrono_literals;

std::string write_of(char fill, u64 offset = 0, u32 length = 4096) {
  return request(kCmdWrite, offset, length) + std::string(length, fill);
}

TEST_F(NbdTest, BadOptionsGetAnErrorAndTheHandshakeGoesOn) {
  start();
  const RawClient client(path);
  client.greet();
  EXPECT_EQ(client.ask(99, "data"), kRepUnsupported);
  EXPECT_EQ(client.ask(99, std::string(100000, 'x')), kRepUnsupported);
  EXPECT_EQ(client.ask(kOptStartTls), kRepUnsupported);
  EXPECT_EQ(client.ask(kOptGo, std::string(100000, 'x')), kRepTooBig);
  EXPECT_EQ(client.ask(kOptList, "x"), kRepInvalid);
  EXPECT_EQ(client.ask(kOptStructuredReply, "x"), kRepInvalid);
  EXPECT_EQ(client.ask(kOptGo), kRepInvalid);
  EXPECT_EQ(client.ask(kOptGo, pack(~u32{0}, u16{0})), kRepInvalid);
  EXPECT_EQ(client.ask(kOptGo, pack(u32{0}, u16{2}, u16{1})), kRepInvalid);
  EXPECT_EQ(client.ask(kOptGo, pack(u32{1}) + "x" + pack(u16{0})), kRepUnknown);
  EXPECT_EQ(client.ask(kOptSetMetaContext, pack(u32{0}, u32{0})), kRepInvalid);
  EXPECT_EQ(client.ask(kOptListMetaContext, pack(u32{0}, ~u32{0})), kRepInvalid);
  EXPECT_EQ(client.ask(kOptListMetaContext, pack(u32{0}, u32{0})), kRepAck);
  EXPECT_EQ(client.ask(kOptInfo, pack(u32{4}) + "tank" + pack(u16{1}, kInfoName)), kRepAck);
  EXPECT_EQ(client.ask(kOptAbort), kRepAck);
  EXPECT_TRUE(client.closed());
}

TEST_F(NbdTest, AHopelessHandshakeIsClosed) {
  start();
  for (const std::string& bytes :
       {pack(u32{4}), pack(u32{1}) + "GET / HTTP/1.1\r\n",
        pack(u32{1}) + option(kOptExportName, "x"), pack(u32{1}, kOptionMagic, kOptGo, ~u32{0})}) {
    const RawClient client(path);
    client.send(bytes);
    EXPECT_EQ(client.receive(100).size(), 18U);
  }
}

TEST_F(NbdTest, OldClientsNameTheExport) {
  start();
  for (const u32 flags : {0, 1, 3}) {
    const RawClient client(path);
    client.greet(flags);
    client.send(option(kOptExportName, "tank"));
    EXPECT_EQ(client.receive(flags == 3 ? 10 : 134).substr(0, 8), pack(kSize));
    EXPECT_EQ(client.call(request(kCmdFlush, 0, 0)), 0U);
  }
}

TEST_F(NbdTest, BadRequestsGetTheProtocolsErrorAndTouchNothing) {
  start();
  const RawClient client = transmitting();
  for (const std::string& bad :
       {request(99, 0, 512), request(kCmdRead, 0, 512, 1 << 9), request(kCmdRead, 0, 0),
        request(kCmdRead, 0, 512, kDontFragment), request(kCmdRead, 1, 512),
        request(kCmdRead, 0, 513), request(kCmdRead, kSize, 512), request(kCmdRead, -512, 1024),
        request(kCmdRead, 0, 32 * kMiB + 512), request(kCmdTrim, 512, -512),
        request(kCmdTrim, 0, 512, kFastZero), request(kCmdCache, kSize, 512),
        request(kCmdFlush, 0, 512), request(kCmdBlockStatus, 0, 512), write_of('x', 1),
        write_of('x', 0, 0), write_of('x', 0, 33 * kMiB)}) {
    EXPECT_EQ(client.call(bad), kErrInvalid) << testing::PrintToString(bad.substr(0, 28));
  }
  EXPECT_EQ(client.call(write_of('x', kSize - 512)), kErrNoSpace);
  EXPECT_EQ(client.call(write_of('x', -512)), kErrNoSpace);
  EXPECT_EQ(client.call(request(kCmdWriteZeroes, 0, -512)), kErrNoSpace);
  on_server([&] { device.protect = true; });
  EXPECT_EQ(client.call(write_of('x')), kErrPermission);
  EXPECT_EQ(client.call(request(kCmdTrim, 0, 512)), kErrPermission);
  EXPECT_EQ(client.call(request(kCmdWriteZeroes, 0, 512)), kErrPermission);
  EXPECT_EQ(on_server([&] { return device.calls; }), 0U);
  EXPECT_EQ(client.call(request(kCmdRead, kSize - 512, 512, kFua)), 0U);
  EXPECT_EQ(nbd_is_read_only(connect().get()), 1);
}

TEST_F(NbdTest, TheDevicesErrorsKeepTheirMeaning) {
  device.bad_byte = 0;
  start();
  const RawClient client = transmitting();
  const std::map<Errc, u32> meanings{{Errc::kNoSpace, kErrNoSpace},
                                     {Errc::kPermission, kErrPermission},
                                     {Errc::kShutdown, kErrShutdown},
                                     {Errc::kGone, kErrIo}};
  for (const auto& meaning : meanings) {
    on_server([&] { device.bad_code = meaning.first; });
    EXPECT_EQ(client.call(write_of('x')), meaning.second);
  }
}

TEST_F(NbdTest, AHopelessRequestCostsOnlyItsOwnConnection) {
  start();
  const RawClient bystander = transmitting();
  EXPECT_EQ(transmitting().call(std::string(28, 'x')), RawClient::kClosed);
  EXPECT_EQ(transmitting().call(request(kCmdWrite, 0, ~u32{0})), RawClient::kClosed);
  for (const size_t cut : {10, 28, 1000}) {
    const RawClient client = transmitting();
    client.send(write_of('x').substr(0, cut));
    shutdown(client.fd.get(), SHUT_WR);
    EXPECT_TRUE(client.closed());
  }
  EXPECT_EQ(bystander.call(request(kCmdRead, 0, 4096)), 0U);
  EXPECT_EQ(bystander.receive(4096), std::string(4096, '\0'));
}

TEST_F(NbdTest, RepliesOvertakeASlowRequestAndDisconnectWaitsForIt) {
  device.hold_next = true;
  start();
  const RawClient client = transmitting();
  client.send(write_of('a') + request(kCmdFlush, 0, 0, 0, 8) + request(kCmdDisconnect, 0, 0));
  shutdown(client.fd.get(), SHUT_WR);
  EXPECT_EQ(client.reply(8), 0U);
  on_server([&] { device.release(); });
  EXPECT_EQ(client.reply(), 0U);
  EXPECT_TRUE(client.closed());
}

TEST_F(NbdTest, ClientsThatNeverReadNeitherExhaustMemoryNorStopOthers) {
  start();
  std::vector<RawClient> stalled;
  for (int i = 0; i < 60; ++i) {
    const RawClient& client = stalled.emplace_back(transmitting());
    if (i % 3 == 2) client.send(request(kCmdWrite, 0, 32 * kMiB) + "and no more");
    for (int n = 0; n < 100 && i % 3 != 2; ++n) client.send(request(kCmdRead, 0, kMiB));
  }
  const Buffer data = noise(8 * kMiB, 1);
  u64 served = 0;
  for (const bool structured : {true, false}) {
    const NbdHandle handle = connect(structured);
    const Buffer back = Buffer::zeroed(data.size());
    ASSERT_EQ(nbd_pwrite(handle.get(), data.data(), data.size(), 0, 0), 0);
    ASSERT_EQ(nbd_pread(handle.get(), back.data(), back.size(), 0, 0), 0);
    EXPECT_TRUE(same(back.bytes(), data.bytes()));
    served += data.size() * (structured ? 1 : 2);
  }
  // Of the 4,000 MiB asked for, only what the sockets and reservations hold was read, at worst
  // twice.
  u64 bound = kPoolSize;
  const u64 read = on_server([&] { return device.bytes_read; }) - served;
  for (const RawClient& client : stalled) {
    int queued = 0;
    ioctl(client.fd.get(), FIONREAD, &queued);
    bound += static_cast<u64>(queued) + kMiB;
  }
  EXPECT_LT(read, 2 * bound);
  begin_stop();
  await_stop();
}

TEST_F(RingTest, LeasesNeverExceedThePoolAndTheReserves) {
  Pool pool;
  std::list<MemoryQuota> quotas;
  std::vector<Reservation> reservations;
  u64 total = 0;
  for (int i = 0; i < 128; ++i) {
    MemoryQuota& quota = quotas.emplace_back(pool);
    total += reservations.emplace_back(run(quota.take(32 * kMiB))).size();
    EXPECT_GE(reservations.back().size(), kReserveSize);
  }
  EXPECT_EQ(reservations.front().size(), kLargestPiece);
  EXPECT_LE(total, kPoolSize + 128 * kReserveSize);
  reservations.clear();
  EXPECT_EQ(pool.free, kPoolSize);
}

TEST_F(NbdTest, AWriteInTheDeviceLandsBeforeItsSuccessor) {
  device.hold_next = true;
  start();
  transmitting().send(write_of('a'));
  await([&] { return device.calls == 1; });
  const RawClient second = transmitting();
  second.send(write_of('b') + request(kCmdTrim, 8192, 512, 0, 8));
  EXPECT_EQ(second.reply(8), 0U);
  on_server([&] { device.release(); });
  EXPECT_EQ(second.reply(), 0U);
  EXPECT_EQ(on_server([&] { return device.data[0]; }), 'b');
}

// The held read cannot fit in memory, so the write behind it stays unparsed.
TEST_F(NbdTest, AQueuedWriteOfAnAbandonedConnectionYieldsToANewerOne) {
  start();
  for (const bool newer : {true, false}) {
    const u64 calls = on_server([&] {
      device.hold_next = true;
      return device.calls;
    });
    transmitting().send(request(kCmdRead, 0, 32 * kMiB) + write_of('a'));
    await([&] { return device.calls > calls; });
    if (newer) {
      EXPECT_EQ(transmitting().call(write_of('b')), 0U);
    }
    on_server([&] { device.release(); });
    await([&] { return server->counters().connections == 0; });
    EXPECT_EQ(on_server([&] { return device.data[0]; }), newer ? 'b' : 'a');
  }
}

// More is queued than the connection's buffer holds.
TEST_F(NbdTest, QueuedWritesRunIfADisconnectFollowsThem) {
  start();
  const std::string goodbye = request(kCmdDisconnect, 0, 0);
  const std::string looks_like_it =
      request(kCmdWrite, 8192, 512) + std::string(512 - goodbye.size(), 'x') + goodbye;
  for (const bool polite : {false, true}) {
    const u64 calls = on_server([&] {
      device.hold_next = true;
      std::fill_n(&device.data[3 * kMiB], 512, 'z');
      return device.calls;
    });
    transmitting().send(request(kCmdRead, 0, 32 * kMiB) + request(kCmdTrim, 3 * kMiB, 512) +
                        request(kCmdWrite, kMiB, 96 * kKiB) + std::string(96 * kKiB, 'a') +
                        (polite ? goodbye : looks_like_it));
    await([&] { return device.calls > calls; });
    EXPECT_EQ(transmitting().call(write_of('b')), 0U);
    on_server([&] { device.release(); });
    await([&] { return server->counters().connections == 0; });
    EXPECT_EQ(on_server([&] { return device.data[kMiB + 96 * kKiB - 1]; }), polite ? 'a' : 0);
    EXPECT_EQ(on_server([&] { return device.data[3 * kMiB]; }), polite ? 0 : 'z');
  }
}

TEST_F(NbdTest, ConnectionsAreLimitedAndSilentOnesGiveWay) {
  start({.name = "tank", .max_connections = 2, .handshake_time = 1h});
  const RawClient first = transmitting();
  const RawClient silent(path);
  silent.greet();
  const RawClient second = transmitting();
  EXPECT_TRUE(silent.closed());
  EXPECT_TRUE(RawClient(path).closed());
  EXPECT_EQ(first.call(write_of('a')), 0U);
  EXPECT_EQ(on_server([&] { return server->counters().refused; }), 2U);
}

TEST_F(NbdTest, OnlyTheHandshakeHasATimeLimit) {
  start({.name = "tank", .handshake_time = 3s});
  const RawClient idle = transmitting();
  const RawClient chatty(path);
  chatty.greet();
  while (chatty.ask(kOptList) == kRepAck) std::this_thread::sleep_for(10ms);
  EXPECT_EQ(idle.call(write_of('a')), 0U);
}

TEST_F(NbdTest, StoppingAnswersWhatTheDeviceHasAndWaitsForNoClient) {
  device.hold_next = true;
  start();
  const RawClient greeting(path);
  const RawClient idle = transmitting();
  const RawClient busy = transmitting();
  busy.send(write_of('a'));
  await([&] { return device.calls == 1; });
  begin_stop();
  EXPECT_TRUE(idle.closed());
  on_server([&] { device.release(); });
  await_stop();
  EXPECT_EQ(busy.reply(), 0U);
  EXPECT_TRUE(busy.closed());
}

}  // namespace
}  // namespace weft::nbd
