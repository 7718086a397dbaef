// Callers hand their commands to libnbd, and a driver coroutine serves its socket for as long as
// any is outstanding. Only the driver closes a handle that has commands, and libnbd then lets go of
// them all, so a call's memory is never touched after it has returned.
//
// Reads and writes wait here, each in a line of its own, for room in a window. Flushes, trims and
// urgent blocks go straight to libnbd. No clock runs for what waits. The member times out when
// 1. commands are outstanding, and for the whole timeout nothing has come from the server and it
//    has taken nothing of the oldest; or
// 2. it has passed the oldest over, and still answers first what was issued a timeout later.
#include "lib/io/remote_disk.h"

#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <array>
#include <atomic>
#include <cstring>
#include <list>

#include "lib/base/text.h"
#include "lib/io/iovec_cursor.h"
#include "lib/io/nbd_client.h"
#include "lib/io/real_disk.h"
#include "lib/io/window.h"
#include "lib/runtime/buffer.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

constexpr Duration kLongestConnect = std::chrono::seconds(10);
constexpr Duration kTimeoutCheck = std::chrono::milliseconds(250);
constexpr Duration kBacklogCheck = std::chrono::milliseconds(20);
constexpr int kEventsPerTurn = 64;
constexpr u64 kLongestTrim = 32 * kMiB;  // Unless the server states its limit.
// For reads, and as much for writes. It is divided evenly, so a member that hangs holds up no
// other.
constexpr u64 kBounceMemory = 8 * kMiB;

std::atomic<u64> remote_disks = 0;

class RemoteDisk final : public RealDisk {
 public:
  RemoteDisk(std::string uri, NbdConnection connection, DiskOptions options)
      : RealDisk(std::move(uri), connection.size),
        handle_(std::move(connection.handle)),
        largest_request_(connection.largest_request),
        rotating_(nbd_is_rotational(handle_.get()) == 1),
        can_trim_(!options.read_only && nbd_can_trim(handle_.get()) == 1),
        options_(std::move(options)) {
    ++remote_disks;
  }
  ~RemoteDisk() override {
    --remote_disks;
    if (handle_ != nullptr) disconnect_nbd(std::move(handle_));
  }

  [[nodiscard]] bool shared() const override { return true; }
  [[nodiscard]] bool rotating() const override { return rotating_; }
  [[nodiscard]] Status check_presence() override;
  [[nodiscard]] std::optional<Duration> silence() const override {
    return outstanding_.empty() ? Duration() : now() - heard_;
  }
  Task<Status> transfer_urgently(bool write, MemberOffset offset, Bytes block) override;
  Task<Status> writev_gated(MemberOffset offset, std::span<const iovec> parts,
                            const Gate& gate) override {
    return transfer_in_turn(true, offset, parts, &gate);
  }
  [[nodiscard]] bool can_discard() const override { return can_trim_; }
  Task<Status> discard(MemberOffset offset, u64 length) override;

 private:
  enum class Opcode : u8 { kRead, kWrite, kFlush, kTrim };

  struct RemoteCommand {
    RemoteDisk* disk = nullptr;
    Instant issued;
    Instant overtaken = Instant::max();  // When it was the oldest, and another was answered.
    std::list<RemoteCommand*>::iterator place{};
    int error = ENOTCONN;  // Until the server answers.
    bool released = false;
    Signal signal{};
  };

  struct Direction {
    Semaphore line;  // Held by the call whose pieces are being issued.
    Window window;
    u64 bouncing = 0;  // Bytes.
    Signal freed;
  };

  Task<Status> transfer(bool write, MemberOffset offset, std::span<const iovec> parts) override {
    return transfer_in_turn(write, offset, parts, nullptr);
  }
  Task<Status> sync() override { return run(Opcode::kFlush, {}, {}); }
  Task<Status> transfer_in_turn(bool write, MemberOffset offset, std::span<const iovec> parts,
                                const Gate* gate);
  u64 next_piece(Direction& direction, IovecCursor rest) const;
  Task<Status> transfer_piece(bool write, MemberOffset offset, IovecCursor parts, u64 size);
  Task<Status> bounce(bool write, MemberOffset offset, IovecCursor parts, u64 size);
  Task<Status> run(Opcode opcode, MemberOffset offset, Bytes bytes) {
    return run(opcode, offset, bytes.data(), bytes.size());
  }
  Task<Status> run(Opcode opcode, MemberOffset offset, u8* memory, u64 length);
  bool issue(Opcode opcode, MemberOffset offset, u8* memory, u64 length, RemoteCommand& command);

  Task<> drive();
  Task<> await_socket();
  [[nodiscard]] unsigned wanted_events() const;
  void note_answer(const RemoteCommand& command);
  void note_sending(bool writable);
  void check_connection();

  NbdHandle handle_;
  u64 largest_request_;
  bool rotating_;
  bool can_trim_;
  DiskOptions options_;
  std::list<RemoteCommand*> outstanding_;  // Oldest first.
  Group driver_;
  RingRequest polling_;
  unsigned polled_events_ = 0;

  Direction reads_;
  Direction writes_;
  Duration idle_latency_{};  // Of the last small command that had the connection to itself.

  Instant heard_{};            // The last progress, or the end of the last idle time.
  Instant newest_answered_{};  // When the newest command that has been answered was issued.
  Instant delivered_{};        // The server has all commands issued before this.
  int backlog_ = 0;            // In the socket's send queue, when it was last checked.
  Instant backlog_checked_{};
};

// With commands outstanding, the driver watches the socket.
Status RemoteDisk::check_presence() {
  if (!presence().ok() || driver_.running() > 0) return presence();
  pollfd socket{nbd_aio_get_fd(handle_.get()), POLLRDHUP, 0};
  if (poll(&socket, 1, 0) > 0) {
    lose("was disconnected by its server");
    handle_.reset();
  }
  return presence();
}

Task<Status> RemoteDisk::transfer_urgently(bool write, MemberOffset offset, Bytes block) {
  WEFT_CO_TRY(check_range(offset, block.size()));
  const Status status = co_await run(write ? Opcode::kWrite : Opcode::kRead, offset, block);
  if (write) count_write();
  co_return presence().ok() ? status : presence();
}

// The pieces go out at once, so that none waits while a lease runs out.
Task<Status> RemoteDisk::discard(MemberOffset offset, u64 length) {
  WEFT_CO_TRY(check_range(offset, length));
  const int64_t stated = nbd_get_block_size(handle_.get(), LIBNBD_SIZE_MAXIMUM);
  const u64 most = stated > 0 ? std::bit_floor(static_cast<u64>(stated)) : kLongestTrim;
  Group pieces;
  for (u64 done = 0; can_trim_ && done < length; done += most)
    pieces.spawn(run(Opcode::kTrim, offset + done, nullptr, std::min(length - done, most)));
  co_await pieces.join();
  co_return presence().ok() ? pieces.status() : presence();
}

Task<Status> RemoteDisk::transfer_in_turn(bool write, MemberOffset offset,
                                          std::span<const iovec> parts, const Gate* gate) {
  IovecCursor rest(parts);
  WEFT_CO_TRY(check_range(offset, rest.bytes()));
  Direction& direction = write ? writes_ : reads_;
  Permit turn = co_await direction.line.acquire();
  Group pieces;
  Status status;
  while (rest.bytes() != 0 && pieces.status().ok()) {
    const u64 size = next_piece(direction, rest);
    if (size == 0) {
      co_await direction.freed.wait();
      continue;
    }
    if (gate != nullptr) status = co_await (*gate)();
    if (!status) break;
    pieces.spawn(transfer_piece(write, offset, rest, size));
    rest.advance(size);
    offset += size;
  }
  turn.release();
  co_await pieces.join();
  if (write) count_write();
  status.merge(pieces.status());
  co_return presence().ok() ? status : presence();
}

// The size of the next command, or 0 if it must wait for one that is in flight.
u64 RemoteDisk::next_piece(Direction& direction, IovecCursor rest) const {
  u64 size = std::min(rest.bytes(), largest_request_);
  if (size > direction.window.largest_command()) direction.window.note_split();
  size = std::min(size, direction.window.largest_command());
  if (const u64 together = rest.take(size).size(); together < size) {
    const u64 share = std::max(kBounceMemory / remote_disks, 2 * kBlockSize);
    size = std::max(together, std::min(size, std::bit_floor(share / 2)));
    if (size > together && direction.bouncing + size > share) return 0;
  }
  if (direction.window.admits(size)) return size;
  direction.window.note_full();
  return 0;
}

Task<Status> RemoteDisk::transfer_piece(bool write, MemberOffset offset, IovecCursor parts,
                                        u64 size) {
  Direction& direction = write ? writes_ : reads_;
  const u64 load = direction.window.enter(size);
  const Instant began = now();
  Status status;
  if (const Bytes first = IovecCursor(parts).take(size); first.size() == size) {
    status = co_await run(write ? Opcode::kWrite : Opcode::kRead, offset, first);
  } else {
    direction.bouncing += size;
    status = co_await bounce(write, offset, parts, size);
    direction.bouncing -= size;
  }
  direction.window.leave(size, load, now() - began, idle_latency_);
  direction.freed.notify_one();
  co_return status;
}

// A command has one buffer, and a copy costs less than a command for each part.
Task<Status> RemoteDisk::bounce(bool write, MemberOffset offset, IovecCursor parts, u64 size) {
  const Opcode opcode = write ? Opcode::kWrite : Opcode::kRead;
  const Buffer whole(size);
  if (!write) WEFT_CO_TRY(co_await run(opcode, offset, whole.bytes()));
  for (u64 done = 0; done < size;) {
    const Bytes part = parts.take(size - done);
    u8* const place = whole.data() + done;
    std::memcpy(write ? place : part.data(), write ? part.data() : place, part.size());
    done += part.size();
  }
  if (write) WEFT_CO_TRY(co_await run(opcode, offset, whole.bytes()));
  co_return {};
}

Task<Status> RemoteDisk::run(Opcode opcode, MemberOffset offset, u8* memory, u64 length) {
  if (!presence().ok()) co_return presence();
  if (opcode != Opcode::kRead && options_.read_only) {
    co_return opcode == Opcode::kFlush ? Status() : failure(EROFS, "write");
  }
  RemoteCommand command{.disk = this, .issued = now()};
  const bool alone = outstanding_.empty();
  if (alone) heard_ = command.issued;
  command.place = outstanding_.insert(outstanding_.end(), &command);
  if (!issue(opcode, offset, memory, length, command)) lose("failed: " + last_nbd_error());
  if (driver_.running() == 0) {
    driver_.spawn(drive());
  } else if (!presence().ok() || (wanted_events() & ~polled_events_) != 0) {
    polled_events_ = POLLIN | POLLOUT;
    polling_.interrupt();
  }
  while (!command.released) co_await command.signal.wait();
  if (alone && memory != nullptr && length <= Window::kLeastCost)
    idle_latency_ = now() - command.issued;
  if (command.error == 0) co_return {};
  if (opcode == Opcode::kTrim && command.error == ENOTSUP) can_trim_ = false;
  constexpr std::array kNames{"read", "write", "flush", "trim"};
  std::string what = kNames.at(static_cast<size_t>(opcode));
  if (opcode != Opcode::kFlush) what += fmt::format(" at {}", offset.value);
  const Error error = failure(command.error, what);
  if (!presence().ok()) {
    polling_.interrupt();
    co_await driver_.join();
    handle_.reset();
  }
  co_return error;
}

// libnbd calls `free` exactly once: after the answer, on a refusal, or when the handle is closed.
bool RemoteDisk::issue(Opcode opcode, MemberOffset offset, u8* memory, u64 length,
                       RemoteCommand& command) {
  const auto answered = [](void* data, int* error) {  // NOLINT(readability-non-const-parameter)
    auto* done = static_cast<RemoteCommand*>(data);
    done->error = *error;
    done->disk->note_answer(*done);
    return 1;
  };
  const auto released = [](void* data) {
    auto* done = static_cast<RemoteCommand*>(data);
    done->disk->outstanding_.erase(done->place);
    done->released = true;
    done->signal.notify_one();
  };
  const nbd_completion_callback callback{answered, &command, released};
  nbd_handle* handle = handle_.get();
  if (opcode == Opcode::kFlush) return nbd_aio_flush(handle, callback, 0) >= 0;
  if (opcode == Opcode::kTrim) return nbd_aio_trim(handle, length, offset.value, callback, 0) >= 0;
  if (opcode == Opcode::kRead) {
    return nbd_aio_pread(handle, memory, length, offset.value, callback, 0) >= 0;
  }
  return nbd_aio_pwrite(handle, memory, length, offset.value, callback, 0) >= 0;
}

Task<> RemoteDisk::drive() {
  check_connection();
  while (presence().ok() && !outstanding_.empty()) {
    co_await await_socket();
    // libnbd takes one reply at a time, and must not be told of input that is not there.
    for (int i = 0; i < kEventsPerTurn && presence().ok() && !outstanding_.empty(); ++i) {
      const int handled = nbd_poll(handle_.get(), 0);
      if (handled < 0) lose("was disconnected: " + last_nbd_error());
      if (handled <= 0) break;
    }
    check_connection();
  }
  if (!presence().ok()) handle_.reset();
}

Task<> RemoteDisk::await_socket() {
  Loop& loop = Loop::current();
  bool fired = false;
  const auto timer = loop.call_at(now() + kTimeoutCheck, [this, &fired] {
    fired = true;
    polling_.interrupt();
  });
  polled_events_ = wanted_events();
  io_uring_prep_poll_add(polling_.sqe(), nbd_aio_get_fd(handle_.get()), polled_events_);
  const int events = std::max(co_await polling_, 0);
  if (!fired) loop.cancel(timer);
  if ((events & POLLIN) != 0) heard_ = now();
  note_sending((events & POLLOUT) != 0);
}

unsigned RemoteDisk::wanted_events() const {
  const unsigned direction = nbd_aio_get_direction(handle_.get());
  return ((direction & LIBNBD_AIO_DIRECTION_READ) != 0 ? POLLIN : 0) |
         ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0);
}

void RemoteDisk::note_answer(const RemoteCommand& command) {
  heard_ = now();
  newest_answered_ = std::max(newest_answered_, command.issued);
  RemoteCommand& oldest = *outstanding_.front();
  if (&oldest != &command) oldest.overtaken = std::min(oldest.overtaken, heard_);
}

// The kernel of a frozen server still takes commands, so sending counts as progress only while the
// oldest may be on its way.
void RemoteDisk::note_sending(bool writable) {
  const Instant time = now();
  bool drained = writable;
  if (time >= backlog_checked_ + kBacklogCheck) {
    int backlog = 0;
    ioctl(nbd_aio_get_fd(handle_.get()), SIOCOUTQ, &backlog);
    drained = drained || backlog < backlog_;
    backlog_ = backlog;
    backlog_checked_ = time;
  }
  if (drained && !outstanding_.empty() && outstanding_.front()->issued >= delivered_) heard_ = time;
  if (backlog_checked_ == time && backlog_ == 0 && (wanted_events() & POLLOUT) == 0)
    delivered_ = time;
}

void RemoteDisk::check_connection() {
  if (nbd_aio_is_dead(handle_.get()) != 0 || nbd_aio_is_closed(handle_.get()) != 0) {
    lose("was disconnected by its server");
  }
  const Duration timeout = options_.timeout();
  if (outstanding_.empty()) return;
  if (now() - heard_ > timeout || newest_answered_ - timeout > outstanding_.front()->overtaken) {
    lose("did not answer in " + format_seconds(std::chrono::duration<double>(timeout).count()));
  }
}

}  // namespace

Task<Result<DiskPtr>> open_remote_disk(std::string uri, DiskOptions options) {
  const Duration patience = std::min(options.timeout(), kLongestConnect);
  Result<NbdConnection> connection = Error{};
  const std::function<void()> attempt = [&] { connection = connect_nbd(uri, options, patience); };
  co_await Ring::current().run_blocking(attempt);
  if (!connection) co_return connection.error();
  co_return DiskPtr(
      std::make_shared<RemoteDisk>(std::move(uri), std::move(*connection), std::move(options)));
}

}  // namespace weft
