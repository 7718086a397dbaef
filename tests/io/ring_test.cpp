#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <atomic>
#include <latch>
#include <numeric>

#include "lib/runtime/sync.h"
#include "tests/io/support.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

Task<> nop(int& completed) {
  RingRequest request;
  io_uring_prep_nop(request.sqe());
  const int result = co_await request;
  if (result == 0) ++completed;
}

Task<> receive(RingRequest& request, int fd, int& result) {
  u8 byte = 0;
  io_uring_prep_recv(request.sqe(), fd, &byte, 1, 0);
  result = co_await request;
}

Task<> wait_for(Signal& signal, const bool& condition) {
  while (!condition) co_await signal.wait();
}

TEST_F(RingTest, TakesFarMoreRequestsThanItsQueuesHold) {
  int completed = 0;
  Group group;
  for (int i = 0; i < 20000; ++i) group.spawn(nop(completed));
  run(group.join());
  EXPECT_EQ(completed, 20000);
}

TEST_F(RingTest, SleepsNoLessThanAsked) {
  const Instant before = now();
  run(sleep_for(20ms));
  EXPECT_GE(now() - before, 20ms);
}

TEST_F(RingTest, AnInterruptedRequestCanBeMadeAgainAndACancelledOneCannot) {
  std::array<int, 2> pair{};
  ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, pair.data()), 0);
  const Fd ours(pair[0]);
  const Fd theirs(pair[1]);
  RingRequest request;
  int result = 0;
  Group group;
  group.spawn(receive(request, ours.get(), result));
  request.interrupt();
  run(group.join());
  EXPECT_EQ(result, -ECANCELED);

  ASSERT_EQ(write(theirs.get(), "ab", 2), 2);
  run(receive(request, ours.get(), result));
  EXPECT_EQ(result, 1);
  request.cancel();
  run(receive(request, ours.get(), result));
  EXPECT_EQ(result, -ECANCELED);
}

TEST_F(RingTest, CallsFromAnotherThreadArriveInOrderAndWakeIt) {
  std::vector<int> seen;
  Signal signal;
  bool done = false;
  std::thread sender([&] {
    for (int i = 0; i < 5000; ++i) {
      if (i % 250 == 0) std::this_thread::sleep_for(1ms);
      ring->send([&seen, i] { seen.push_back(i); });
    }
    ring->send([&] {
      done = true;
      signal.notify_all();
    });
  });
  run(wait_for(signal, done));
  sender.join();
  std::vector<int> expected(5000);
  std::iota(expected.begin(), expected.end(), 0);
  EXPECT_EQ(seen, expected);
}

// Neither job can end unless the other runs at the same time.
TEST_F(RingTest, TheLoopThreadWorksBesideItsHelper) {
  ring->set_threads(2);
  std::latch both(2);
  std::atomic<int> on_loop = 0;
  const std::function<void()> job = [&, loop = std::this_thread::get_id()] {
    if (std::this_thread::get_id() == loop) ++on_loop;
    both.arrive_and_wait();
  };
  Group group;
  group.spawn(ring->offload(kMiB, job));
  group.spawn(ring->offload(kMiB, job));
  run(group.join());
  EXPECT_EQ(on_loop, 1);
}

Task<> count_up(u64& counter, bool resize) {
  const std::function<void()> job = [&counter] { ++counter; };
  for (u32 i = 0; i < 500; ++i) {
    if (resize && i % 20 == 0) Ring::current().set_threads(1 + (i / 20 * 3) % 4);
    co_await Loop::current().offload(i % 3 == 0 ? kBlockSize : kMiB, job);
  }
}

TEST_F(RingTest, EveryJobRunsOnceWhileThreadsComeAndGo) {
  std::vector<u64> counters(16);
  Group group;
  for (u64& counter : counters) group.spawn(count_up(counter, &counter == counters.data()));
  run(group.join());
  EXPECT_EQ(counters, std::vector<u64>(16, 500));
}

Task<> work_until(const bool& stop) {
  const std::function<void()> nothing = [] {};
  while (!stop) co_await Loop::current().offload(kBlockSize, nothing);
}

TEST_F(RingTest, InlineWorkLetsTimersFire) {
  bool fired = false;
  ring->call_at(now() + 1ms, [&] { fired = true; });
  run(work_until(fired));
  EXPECT_TRUE(fired);
}

TEST_F(RingTest, BlockingWorkLeavesTheLoopFree) {
  std::latch released(1);
  bool ran = false;
  ring->call_at(now() + 5ms, [&] { released.count_down(); });
  run(ring->run_blocking([&] {
    released.wait();
    ran = true;
  }));
  EXPECT_TRUE(ran);
}

// What a container's profile does, for the calling thread alone.
void deny_on_this_thread(u32 call, u32 error) {
  std::array<sock_filter, 4> filter{{{BPF_LD | BPF_W | BPF_ABS, 0, 0, offsetof(seccomp_data, nr)},
                                     {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, call},
                                     {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ERRNO | error},
                                     {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ALLOW}}};
  const sock_fprog program{filter.size(), filter.data()};
  ASSERT_EQ(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
  ASSERT_EQ(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program), 0);
}

TEST(Ring, SaysHowToAllowIoUring) {
  for (const u32 call : {SYS_io_uring_setup, SYS_io_uring_enter, SYS_io_uring_register}) {
    std::thread([call] {
      deny_on_this_thread(call, EPERM);
      EXPECT_TRUE(fails(Ring::create(), Errc::kPermission, "kernel.io_uring_disabled=0"));
    }).join();
  }
  std::thread([] {
    deny_on_this_thread(SYS_io_uring_setup, ENOSYS);
    EXPECT_TRUE(fails(Ring::create(), Errc::kUnsupported, "seccomp profile"));
  }).join();
}

}  // namespace
}  // namespace weft
