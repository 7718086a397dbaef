#include "lib/store/heartbeat.h"

#include <cstring>

#include "tests/io/support.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr MemberOffset kStart{0};

// Time passes only when everything waits.
class InstantLoop final : public Loop {
 public:
  [[nodiscard]] Instant now() const override { return time_; }
  [[nodiscard]] u64 wall_clock() const override { return 0; }
  u64 random() override { return ++count_; }

 private:
  void poll(Instant deadline) override {
    WEFT_CHECK(deadline != Instant::max());
    time_ = std::max(time_, deadline);
  }

  Instant time_{};
  u64 count_ = 0;
};

using Medium = std::vector<u8>;

// One host's way to a medium.
class Link final : public Disk {
 public:
  explicit Link(Medium& medium) : medium_(&medium) {}

  [[nodiscard]] const std::string& path() const override { return name; }
  [[nodiscard]] u64 size() const override { return medium_->size(); }
  [[nodiscard]] bool shared() const override { return true; }
  Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) override {
    co_await arrive();
    std::memcpy(parts[0].iov_base, &medium_->at(offset.value), parts[0].iov_len);
    co_return {};
  }
  Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) override {
    co_await arrive();
    std::memcpy(&medium_->at(offset.value), parts[0].iov_base, parts[0].iov_len);
    ++writes;
    co_return {};
  }
  Task<Status> writev_gated(MemberOffset offset, std::span<const iovec> parts,
                            const Gate& gate) override {
    if (queueing > Duration()) co_await sleep_for(queueing);
    WEFT_CO_TRY(co_await gate());
    co_return co_await writev(offset, parts);
  }
  Task<Status> flush() override { co_return {}; }
  [[nodiscard]] bool can_discard() const override { return true; }
  Task<Status> discard(MemberOffset /*offset*/, u64 /*length*/) override {
    ++discards;
    co_return {};
  }

  std::string name = "nbd://store";
  Duration latency = 1ms;
  Duration queueing{};
  Instant frozen_until{};
  u64 writes = 0;
  u64 discards = 0;

 private:
  Task<> arrive() const { return sleep_for(std::max(latency, frozen_until - now())); }

  Medium* medium_;
};

struct Daemon {
  Daemon(Medium& medium, Holder holder)
      : heartbeat(std::move(holder)), link(std::make_shared<Link>(medium)), disks{link} {}
  Daemon(const Daemon&) = delete;
  Daemon& operator=(const Daemon&) = delete;
  ~Daemon() { Loop::current().run(heartbeat.release()); }

  Status acquire() { return Loop::current().run(heartbeat.acquire(disks)); }
  Status write() const {
    return Loop::current().run(disks[0]->write(kStart, {zero_block(), kBlockSize}));
  }

  Heartbeat heartbeat;
  std::shared_ptr<Link> link;
  std::vector<DiskPtr> disks;
};

class HeartbeatTest : public testing::Test {
 protected:
  InstantLoop loop;
  Medium medium = Medium(kMiB, 0xa5);
  Daemon first{medium, {.host = "one", .pid = 11}};
  Daemon second{medium, {.host = "two", .pid = 22}};
};

TEST_F(HeartbeatTest, ASecondDaemonIsRefusedAndWritesNowhere) {
  ASSERT_TRUE(works(first.acquire()));
  EXPECT_LT(now(), 100ms);
  Medium unheld(kMiB);
  const auto other = std::make_shared<Link>(unheld);
  second.disks.push_back(other);
  EXPECT_TRUE(fails(loop.run(second.heartbeat.check(second.disks)), Errc::kBusy));
  EXPECT_TRUE(
      fails(second.acquire(), Errc::kBusy, "nbd://store is in use by process 11 on host one"));
  EXPECT_TRUE(fails(second.write(), Errc::kGone, "host one"));
  EXPECT_EQ(second.link->writes + other->writes, 0U);
  EXPECT_LT(now(), 5s);
  EXPECT_TRUE(works(first.write()));
}

TEST_F(HeartbeatTest, NobodyWaitsAfterACleanStop) {
  ASSERT_TRUE(works(first.acquire()));
  loop.run(first.heartbeat.release());
  EXPECT_TRUE(fails(first.write(), Errc::kGone));
  EXPECT_TRUE(works(second.acquire()));
  EXPECT_LT(now(), 200ms);
}

TEST_F(HeartbeatTest, ADroppedDiskIsGivenUp) {
  ASSERT_TRUE(works(first.acquire()));
  first.disks.clear();
  EXPECT_TRUE(works(second.acquire()));
  EXPECT_LT(now(), 1s);
  EXPECT_EQ(first.link.use_count(), 1);
}

TEST_F(HeartbeatTest, ASilentHolderLosesTheDiskAfterItsLeaseAndNeverWritesAgain) {
  ASSERT_TRUE(works(first.acquire()));
  first.link->frozen_until = 60s;
  ASSERT_TRUE(works(second.acquire()));
  EXPECT_GT(now(), Heartbeat::kLeaseTime);
  EXPECT_LT(now(), Heartbeat::kLeaseTime + 1s);
  const u64 writes = first.link->writes;
  EXPECT_TRUE(fails(first.write(), Errc::kGone, "process 22 on host two"));
  EXPECT_TRUE(works(second.write()));

  loop.run(second.heartbeat.release());
  first.disks = {first.heartbeat.guard(first.link)};
  EXPECT_TRUE(fails(first.write(), Errc::kGone));
  EXPECT_EQ(first.link->writes, writes);
}

TEST_F(HeartbeatTest, ADiscardNeedsTheLease) {
  ASSERT_TRUE(works(first.acquire()));
  EXPECT_TRUE(first.disks[0]->can_discard());
  EXPECT_TRUE(works(loop.run(first.disks[0]->discard(kStart, kBlockSize))));
  first.link->frozen_until = 60s;
  ASSERT_TRUE(works(second.acquire()));
  EXPECT_TRUE(fails(loop.run(first.disks[0]->discard(kStart, kBlockSize)), Errc::kGone, "taken"));
  EXPECT_EQ(first.link->discards, 1U);
}

TEST_F(HeartbeatTest, AWriteThatWasQueuedBeforeATakeoverNeverLands) {
  ASSERT_TRUE(works(first.acquire()));
  first.link->queueing = 60s;
  first.link->frozen_until = now() + 30s;
  Group write;
  write.spawn(first.disks[0]->write(kStart, {zero_block(), kBlockSize}));
  EXPECT_TRUE(works(second.acquire()));
  loop.run(write.join());
  EXPECT_TRUE(fails(write.status(), Errc::kGone, "taken"));
  EXPECT_EQ(medium[0], 0xa5);
}

TEST_F(HeartbeatTest, ADiskIsTakenBackAfterAnOutageUnlessAnotherHeldItMeanwhile) {
  ASSERT_TRUE(works(first.acquire()));
  for (const bool meanwhile : {false, true}) {
    first.disks.clear();
    loop.run(sleep_for(1s));
    if (meanwhile) {
      ASSERT_TRUE(works(second.acquire()));
      loop.run(second.heartbeat.release());
    }
    first.disks = {first.heartbeat.guard(first.link)};
    EXPECT_EQ(first.write().ok(), !meanwhile);
  }
}

TEST_F(HeartbeatTest, APauseOrASlowDiskAloneLosesNothing) {
  ASSERT_TRUE(works(first.acquire()));
  first.link->frozen_until = 60s;
  loop.run(sleep_for(30s));
  EXPECT_TRUE(works(first.write()));
  first.link->latency = 8s;
  loop.run(sleep_for(30s));
  EXPECT_TRUE(works(first.write()));
}

TEST_F(HeartbeatTest, ADiskThatIsOnlyReadIsNeverWrittenTo) {
  first.disks = {first.heartbeat.guard(first.link)};
  EXPECT_TRUE(works(loop.run(first.disks[0]->read(kStart, Buffer(kBlockSize).bytes()))));
  loop.run(sleep_for(1min));
  EXPECT_EQ(first.link->writes, 0U);
  EXPECT_TRUE(works(first.write()));
  EXPECT_TRUE(fails(second.acquire(), Errc::kBusy));
}

TEST_F(HeartbeatTest, NoiseOrAnOldImageDisplacesNobody) {
  ASSERT_TRUE(works(second.acquire()));
  const Medium old = medium;
  loop.run(second.heartbeat.release());
  ASSERT_TRUE(works(first.acquire()));
  for (const Medium& image : {old, Medium(kMiB, 0x5a)}) {
    medium = image;
    loop.run(sleep_for(1min));
    EXPECT_TRUE(works(first.write()));
  }
}

Task<> claim_later(Daemon& daemon, Duration delay, int& winners) {
  co_await sleep_for(delay);
  const Status status = co_await daemon.heartbeat.acquire(daemon.disks);
  if (status) ++winners;
}

TEST_F(HeartbeatTest, OfTwoThatRaceExactlyOneWins) {
  for (Duration delay = 0ms; delay < 40ms; delay += 250us) {
    for (const Duration latency : {100us, 1000us, 9000us}) {
      Daemon one(medium, {.host = "one"});
      Daemon two(medium, {.host = "two"});
      one.link->latency = latency;
      int winners = 0;
      Group group;
      group.spawn(claim_later(one, 10ms, winners));
      group.spawn(claim_later(two, delay, winners));
      loop.run(group.join());
      EXPECT_EQ(winners, 1) << delay.count() << " " << latency.count();
    }
  }
}

TEST_F(HeartbeatTest, OnTheSameBootTheProcessTableDecidesAtOnce) {
  const Holder self = Holder::this_process();
  ASSERT_NE(self.pid_scope, 0U);
  Holder reused = self;
  ++reused.started;
  Holder vanished = self;
  vanished.pid = 1U << 30;
  for (const Holder& holder : {self, reused, vanished}) {
    Medium fresh(kMiB);
    Daemon before(fresh, holder);
    Daemon after(fresh, self);
    ASSERT_TRUE(works(before.acquire()));
    before.link->frozen_until = now() + 1h;
    const Instant began = now();
    EXPECT_EQ(after.acquire().ok(), holder != self);
    EXPECT_LT(now() - began, 100ms);
  }
}

}  // namespace
}  // namespace weft
