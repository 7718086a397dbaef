#include "lib/io/command_queue.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <array>
#include <atomic>
#include <bit>
#include <cstring>

#include "lib/runtime/buffer.h"
#include "lib/runtime/ring.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

namespace weft {
namespace {

constexpr u64 kCommandMemory = 8 * kMiB;  // For reads, and as much for writes.
constexpr u64 kLargestCommand = kMiB;
constexpr u32 kMostCommands = 128;  // Of each kind. A hard disk gets through them in a second.
constexpr Duration kWatchEvery = std::chrono::milliseconds(50);

std::atomic<u64> command_queues = 0;

void copy_parts(IovecCursor parts, Bytes whole, bool into_whole) {
  for (u64 done = 0; done < whole.size();) {
    const Bytes part = parts.take(whole.size() - done);
    u8* const place = &whole[done];
    std::memcpy(into_whole ? place : part.data(), into_whole ? part.data() : place, part.size());
    done += part.size();
  }
}

// What the kernel still holds when the process ends cannot be freed, and is no leak.
void may_outlive_process([[maybe_unused]] const void* object) {
#ifdef __SANITIZE_ADDRESS__
  __lsan_ignore_object(object);
#endif
}

}  // namespace

struct CommandQueue::KernelCommand {
  void prepare(const OpenFile& file) {
    io_uring_sqe* const sqe = request.sqe();
    const int fd = file.fd.get();
    if (discarded != 0) {
      io_uring_prep_fallocate(sqe, fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                              static_cast<off_t>(offset.value), static_cast<off_t>(discarded));
      return;
    }
    if (buffer.size() == 0) {
      io_uring_prep_fsync(sqe, fd, IORING_FSYNC_DATASYNC);
      return;
    }
    const iovec rest{buffer.data() + done, buffer.size() - done};
    int opcode = write ? IORING_OP_WRITE : IORING_OP_READ;
    if (Ring::current().is_registered(rest))
      opcode = write ? IORING_OP_WRITE_FIXED : IORING_OP_READ_FIXED;
    io_uring_prep_rw(opcode, sqe, fd, rest.iov_base, static_cast<unsigned>(rest.iov_len),
                     offset.value + done);
    // Otherwise a frozen file system would stop this thread.
    if (write && !file.block_device) sqe->flags |= IOSQE_ASYNC;
  }

  RingRequest request;
  bool write = false;
  MemberOffset offset;
  Buffer buffer;      // Empty for a flush or a discard.
  u64 discarded = 0;  // The length of a discard.
  bool on_thread = false;
  u64 done = 0;
  Duration issued{};
  bool overtaken = false;    // It was the oldest, and another was answered.
  std::optional<int> error;  // Once it has ended.
  Signal ended;
};

CommandQueue::CommandQueue(OpenFile file, std::function<Duration()> timeout)
    : file_(std::move(file)), timeout_(std::move(timeout)) {
  ++command_queues;
}

CommandQueue::~CommandQueue() { --command_queues; }

Duration CommandQueue::silence() const {
  return outstanding_.empty() ? Duration() : clock_ - heard_;
}

Task<u64> CommandQueue::wait_for_room(bool write, u64 bytes) {
  for (;;) {
    const u64 share = std::max(kCommandMemory / command_queues, 2 * kBlockSize);
    const u64 size = std::min({bytes, kLargestCommand, std::bit_floor(share / 2)});
    const bool fits = side(write).bytes + size <= share && side(write).commands < kMostCommands;
    if (hung() || fits) co_return size;
    co_await side(write).freed.wait();
  }
}

Task<int> CommandQueue::transfer(bool write, MemberOffset offset, IovecCursor parts, u64 size) {
  if (hung()) co_return ETIMEDOUT;
  side(write).bytes += size;
  ++side(write).commands;
  auto command = std::make_shared<KernelCommand>();
  command->write = write;
  command->offset = offset;
  command->buffer = Buffer(size);
  const auto copy = [&] { copy_parts(parts, command->buffer.bytes(), write); };
  // A write is copied here, so that the commands of one call reach the disk in order.
  if (write) copy();
  const int error = co_await await(command);
  if (!write && error == 0) co_await Ring::current().offload(size, std::ref(copy));
  command.reset();
  side(write).bytes -= size;
  --side(write).commands;
  side(write).freed.notify_one();
  co_return error;
}

Task<int> CommandQueue::sync() { return await(std::make_shared<KernelCommand>()); }

Task<int> CommandQueue::discard(MemberOffset offset, u64 length) {
  auto command = std::make_shared<KernelCommand>();
  command->offset = offset;
  command->discarded = length;
  command->on_thread = file_.block_device;  // io_uring has no BLKDISCARD before Linux 6.12.
  return await(std::move(command));
}

// Returns as a request does. A thread that is given up keeps the queue until the kernel lets it go.
Task<int> CommandQueue::discard_on_thread(const KernelCommand& command) {
  const auto result = std::make_shared<int>();
  const std::array<u64, 2> range{command.offset.value, command.discarded};
  const std::function<void()> work = [self = shared_from_this(), range, result] {
    *result = ioctl(self->file_.fd.get(), BLKDISCARD, range.data()) == 0 ? 0 : -errno;
  };
  const std::function<bool()> too_late = [this] { return hung(); };
  const bool ended = co_await Ring::current().run_blocking_until(too_late, work);
  co_return ended ? *result : -ETIMEDOUT;
}

Task<int> CommandQueue::await(CommandPtr command) {
  if (hung()) co_return ETIMEDOUT;
  run(shared_from_this(), command);
  // A thread must have been given up before the loop may end.
  while (!command->error && (!hung() || command->on_thread)) co_await command->ended.wait();
  co_return command->error.value_or(ETIMEDOUT);
}

Detached CommandQueue::run(std::shared_ptr<CommandQueue> self, CommandPtr command) {
  CommandQueue& queue = *self;
  if (queue.outstanding_.empty()) {
    queue.heard_ = queue.clock_;
    queue.set_timer();
  }
  command->issued = queue.clock_;
  const auto place = queue.outstanding_.insert(queue.outstanding_.end(), command.get());
  while (!command->error) {
    Ring::current().submit_backlog();
    int result = 0;
    if (command->on_thread) {
      result = co_await queue.discard_on_thread(*command);
    } else {
      command->prepare(queue.file_);
      result = co_await command->request;
    }
    if (result > 0) command->done += static_cast<u64>(result);
    if (result >= 0 && command->done == command->buffer.size()) {
      command->error = 0;
    } else if (queue.hung()) {
      command->error = ETIMEDOUT;
    } else if (result == -EAGAIN) {
      co_await sleep_for(std::chrono::milliseconds(1));
    } else if (result <= 0 && result != -EINTR) {
      command->error = result == 0 ? EIO : -result;
    }
  }
  KernelCommand& oldest = *queue.outstanding_.front();
  if (&oldest != command.get()) oldest.overtaken = true;
  queue.outstanding_.erase(place);
  queue.heard_ = queue.clock_;
  if (queue.outstanding_.empty() && queue.timer_) {
    Loop::current().cancel(*queue.timer_);
    queue.timer_.reset();
  }
  command->ended.notify_one();
}

void CommandQueue::set_timer() {
  ticked_ = now();
  timer_ = Loop::current().call_at(ticked_ + kWatchEvery, [this] { tick(); });
}

void CommandQueue::tick() {
  timer_.reset();
  clock_ += std::min(now() - ticked_, 4 * kWatchEvery);
  const Duration timeout = timeout_();
  const KernelCommand& oldest = *outstanding_.front();
  const bool passed_over = oldest.overtaken && clock_ - oldest.issued > timeout;
  if (silence() <= timeout && !passed_over) {
    set_timer();
    return;
  }
  hung_.emplace(file_.key);
  for (KernelCommand* command : outstanding_) {
    may_outlive_process(command);
    command->ended.notify_one();
  }
}

}  // namespace weft
