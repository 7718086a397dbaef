#include "lib/runtime/ring.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/random.h>

#include <algorithm>
#include <cstring>

#include "lib/runtime/buffer.h"
#include "lib/runtime/sync.h"

namespace weft {
namespace {

constexpr unsigned kSubmissionEntries = 256;
constexpr unsigned kCompletionEntries = 4096;  // Beyond these the kernel keeps a list.
// One hung disk must not occupy every kernel worker. They start only on demand.
constexpr unsigned kKernelWorkers = 512;
constexpr unsigned kBacklog = 4;
constexpr Duration kPatienceCheck = std::chrono::milliseconds(50);

// Less work than this is done at once. More is gathered until it is worth passing to a thread.
constexpr u64 kOffloadFrom = 16 * kKiB;
constexpr u64 kLeastBundle = 64 * kKiB;
// Work that never waits must still let sockets and timers be served.
constexpr u64 kBytesPerTurn = 2 * kMiB;

// Any other tag is the address of a RingRequest.
constexpr u64 kIgnoredTag = 0;
constexpr u64 kDoorbellTag = 1;

// The best first: Linux 6.1, 5.19, and older.
constexpr unsigned kCooperative =
    IORING_SETUP_SQE128 | IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG;
constexpr std::array<unsigned, 3> kSetups{
    kCooperative | IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN, kCooperative, 0};

thread_local Ring* current_ring = nullptr;

Error setup_error(int number) {
  switch (number) {
    case EPERM:
    case EACCES:
      return fail(Errc::kPermission,
                  "io_uring is forbidden here; allow it with `sysctl kernel.io_uring_disabled=0` "
                  "or, in a container, with a seccomp profile that permits io_uring_setup, "
                  "io_uring_enter and io_uring_register");
    case ENOSYS:
    case EINVAL:
      return fail(Errc::kUnsupported,
                  "io_uring is missing or hidden here; use Linux 5.15 or later and, in a "
                  "container, allow it with a seccomp profile that permits io_uring_setup, "
                  "io_uring_enter and io_uring_register");
    case ENOMEM:
      return fail(Errc::kNoSpace,
                  "no memory for io_uring; raise the limit on locked memory (`ulimit -l`)");
    default:
      return errno_error(number, "cannot set up io_uring");
  }
}

// The kernel may be interrupted or short of memory; what it did not take stays queued.
void check_entered(int result) {
  WEFT_CHECK(result >= 0 || result == -EINTR || result == -ETIME || result == -EAGAIN ||
             result == -EBUSY || result == -ENOMEM);
}

// Suspends, and gives `start` the coroutine to resume.
template <typename Start>
struct Suspend : std::suspend_always {
  explicit Suspend(const Start& function) : start(&function) {}
  void await_suspend(std::coroutine_handle<> handle) const { (*start)(handle); }
  const Start* start;
};

}  // namespace

// Work for another thread. It lives in the frame of the coroutine that waits for it.
struct Ring::WorkItem {
  // These two are for this item and those that follow it.
  void run() const {
    for (const WorkItem* item = this; item != nullptr; item = item->next) (*item->work)();
  }
  void finish(Ring& ring) const {
    for (const WorkItem* item = this; item != nullptr; item = item->next) ring.post(item->waiter);
  }

  const std::function<void()>* work = nullptr;
  std::coroutine_handle<> waiter{};
  WorkItem* next = nullptr;
};

void RingRequest::start(std::coroutine_handle<> waiter) {
  WEFT_CHECK(!in_flight_);
  Ring& ring = Ring::current();
  io_uring_sqe* sqe = ring.next_sqe();
  const bool wide = (ring.ring_.flags & IORING_SETUP_SQE128) != 0;
  std::memcpy(sqe, entry_.data(), wide ? entry_.size() : sizeof(io_uring_sqe));
  io_uring_sqe_set_data(sqe, this);
  waiter_ = waiter;
  in_flight_ = true;
}

// Entries are taken in order, so this cannot hit a later request at the same address.
void RingRequest::interrupt() {
  if (!in_flight_) return;
  io_uring_sqe* sqe = Ring::current().next_sqe();
  io_uring_prep_cancel(sqe, this, 0);
  io_uring_sqe_set_data64(sqe, kIgnoredTag);
}

Result<std::unique_ptr<Ring>> Ring::create() {
  Fd doorbell(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!doorbell) return errno_error(errno, "cannot make an eventfd");
  io_uring ring{};
  int result = -EINVAL;
  for (const unsigned flags : kSetups) {
    io_uring_params params{};
    params.flags = flags | IORING_SETUP_CQSIZE | IORING_SETUP_CLAMP;
    params.cq_entries = kCompletionEntries;
    result = io_uring_queue_init_params(kSubmissionEntries, &ring, &params);
    if (result != -EINVAL) break;
  }
  if (result < 0) return setup_error(-result);
  // This also proves that the kernel is new enough, and that the other two calls are allowed.
  std::array<unsigned, 2> workers{kKernelWorkers, 0};
  result = io_uring_register_iowq_max_workers(&ring, workers.data());
  if (result >= 0) result = io_uring_get_events(&ring);
  if (result < 0) {
    io_uring_queue_exit(&ring);
    return setup_error(-result);
  }
  return std::unique_ptr<Ring>(new Ring(ring, std::move(doorbell)));
}

Ring::Ring(const io_uring& ring, Fd doorbell) : ring_(ring), doorbell_(std::move(doorbell)) {
  current_ring = this;
}

Ring::~Ring() {
  helpers_.resize(0);
  io_uring_queue_exit(&ring_);
  current_ring = nullptr;
}

Ring& Ring::current() {
  WEFT_CHECK(current_ring != nullptr);
  return *current_ring;
}

// This clock runs on through a suspend, as do the clocks of other hosts that wait for this one.
Instant Ring::now() const {
  timespec time{};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

u64 Ring::wall_clock() const { return static_cast<u64>(std::max<time_t>(time(nullptr), 0)); }

u64 Ring::random() {
  u64 value = 0;
  while (getrandom(&value, sizeof value, 0) != sizeof value) WEFT_CHECK(errno == EINTR);
  return value;
}

void Ring::set_threads(u32 threads) { helpers_.resize(std::max(threads, 1U) - 1); }

Task<> Ring::offload(u64 bytes, std::function<void()> work) {
  if (bytes < kOffloadFrom || helpers_.size() == 0) {
    work();
    bytes_this_turn_ += std::max(bytes, kBlockSize);
    if (bytes_this_turn_ > kBytesPerTurn) co_await yield();
    co_return;
  }
  WorkItem item{.work = &work};
  const auto start = [&](std::coroutine_handle<> handle) {
    item.waiter = handle;
    if (bundle_ == nullptr) {
      bundle_ = &item;
    } else {
      last_in_bundle_->next = &item;
    }
    last_in_bundle_ = &item;
    bundle_bytes_ += bytes;
    if (bundle_bytes_ < kLeastBundle) return;
    helpers_.add([this, first = take_bundle()] { run_elsewhere(first); });
  };
  co_await Suspend(start);
}

Ring::WorkItem* Ring::take_bundle() {
  bundle_bytes_ = 0;
  return std::exchange(bundle_, nullptr);
}

void Ring::run_elsewhere(const WorkItem* first) {
  first->run();
  send([this, first] { first->finish(*this); });
}

void Ring::submit_backlog() {
  if (io_uring_sq_ready(&ring_) >= kBacklog) check_entered(io_uring_submit(&ring_));
}

// Only root tries: for others it would use up a limit that their next ring may need.
bool Ring::is_registered(const iovec& part) {
  if (!registered_) {
    const Bytes busiest = busiest_buffers();
    const iovec whole{busiest.data(), busiest.size()};
    const bool done =
        !busiest.empty() && geteuid() == 0 && io_uring_register_buffers(&ring_, &whole, 1) == 0;
    registered_ = done ? busiest : Bytes();
  }
  const uintptr_t at =
      reinterpret_cast<uintptr_t>(part.iov_base) - reinterpret_cast<uintptr_t>(registered_->data());
  return at < registered_->size() && part.iov_len <= registered_->size() - at;
}

Task<> Ring::run_blocking(std::function<void()> work) {
  WorkItem item{.work = &work};
  std::thread thread;
  const auto start = [&](std::coroutine_handle<> handle) {
    item.waiter = handle;
    thread = start_thread("weft-blocking", [this, &item] { run_elsewhere(&item); });
  };
  co_await Suspend(start);
  thread.join();
}

Task<bool> Ring::run_blocking_until(std::function<bool()> too_late, std::function<void()> work) {
  struct Shared {
    std::mutex mutex;
    Ring* ring = nullptr;  // Null once nobody waits.
    bool ended = false;
    Signal signal;
  };
  const auto shared = std::make_shared<Shared>();
  shared->ring = this;
  std::thread thread = start_thread("weft-blocking", [shared, work = std::move(work)] {
    work();
    const std::lock_guard lock(shared->mutex);
    shared->ended = true;
    if (shared->ring != nullptr) shared->ring->send([shared] { shared->signal.notify_all(); });
  });
  const auto stop_waiting = [&] {
    const std::lock_guard lock(shared->mutex);
    if (shared->ended || too_late()) shared->ring = nullptr;
    return std::pair(shared->ring == nullptr, shared->ended);
  };
  for (;;) {
    co_await shared->signal.wait_for(kPatienceCheck);
    const auto [stop, ended] = stop_waiting();
    if (!stop) continue;
    ended ? thread.join() : thread.detach();
    co_return ended;
  }
}

void Ring::send(std::function<void()> call) {
  std::unique_lock lock(mutex_);
  sent_.push_back(std::move(call));
  if (!asleep_) return;
  asleep_ = false;
  lock.unlock();
  eventfd_write(doorbell_.get(), 1);
}

void Ring::poll(Instant deadline) {
  bytes_this_turn_ = 0;
  submit();
  const WorkItem* rest = take_bundle();
  if (rest != nullptr) {
    rest->run();
    rest->finish(*this);
  }
  bool busy = reap() || rest != nullptr;
  busy = run_sent() || busy;
  if (busy || deadline == Instant::min()) {
    if (helpers_.size() != 0) helpers_.hand_over();
    return;
  }
  if (!helpers_.run_one()) sleep_until(deadline);
  reap();
  run_sent();
}

io_uring_sqe* Ring::next_sqe() {
  io_uring_sqe* sqe = io_uring_get_sqe(&ring_);
  while (sqe == nullptr) {
    submit();
    reap();
    sqe = io_uring_get_sqe(&ring_);
  }
  return sqe;
}

// It enters the kernel only if there is something to give or to take.
void Ring::submit() {
  const unsigned flags = IO_URING_READ_ONCE(*ring_.sq.kflags);
  if (io_uring_sq_ready(&ring_) != 0 ||
      (flags & (IORING_SQ_TASKRUN | IORING_SQ_CQ_OVERFLOW)) != 0) {
    check_entered(io_uring_submit_and_get_events(&ring_));
  }
}

// Every write to an eventfd fires a multishot poll, so the counter is never read.
void Ring::watch_doorbell() {
  io_uring_sqe* sqe = next_sqe();
  io_uring_prep_poll_multishot(sqe, doorbell_.get(), POLLIN);
  io_uring_sqe_set_data64(sqe, kDoorbellTag);
  doorbell_watched_ = true;
}

void Ring::sleep_until(Instant deadline) {
  if (!doorbell_watched_) {
    watch_doorbell();
    return;
  }
  __kernel_timespec timeout{};
  if (deadline != Instant::max()) {
    const Duration left = deadline - now();
    if (left <= Duration::zero()) return;
    timeout.tv_sec = left / std::chrono::seconds(1);
    timeout.tv_nsec = (left % std::chrono::seconds(1)).count();
  }
  {
    const std::lock_guard lock(mutex_);
    if (!sent_.empty()) return;
    asleep_ = true;
  }
  io_uring_cqe* first = nullptr;
  check_entered(io_uring_submit_and_wait_timeout(
      &ring_, &first, 1, deadline == Instant::max() ? nullptr : &timeout, nullptr));
}

bool Ring::reap() {
  unsigned head = 0;
  unsigned count = 0;
  io_uring_cqe* cqe = nullptr;
  io_uring_for_each_cqe(&ring_, head, cqe) {
    ++count;
    if (cqe->user_data == kDoorbellTag) {
      doorbell_watched_ = (cqe->flags & IORING_CQE_F_MORE) != 0;
    } else if (cqe->user_data != kIgnoredTag) {
      auto* request = static_cast<RingRequest*>(io_uring_cqe_get_data(cqe));
      request->result_ = cqe->res;
      request->in_flight_ = false;
      post(request->waiter_);
    }
  }
  io_uring_cq_advance(&ring_, count);
  return count != 0;
}

bool Ring::run_sent() {
  {
    const std::lock_guard lock(mutex_);
    asleep_ = false;
    if (sent_.empty()) return false;
    running_.swap(sent_);
  }
  for (const std::function<void()>& call : running_) call();
  running_.clear();
  return true;
}

}  // namespace weft
