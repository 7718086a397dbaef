// Callers hand their commands to libnbd, and a driver coroutine serves its socket for as long as
// any is outstanding. Only the driver closes a handle that has commands, and libnbd then lets go of
// them all, so a call's memory is never touched after it has returned.
#include "lib/io/remote_disk.h"

#include <poll.h>

#include <cstring>
#include <list>

#include "lib/base/text.h"
#include "lib/io/buffer.h"
#include "lib/io/nbd_client.h"
#include "lib/io/parts.h"
#include "lib/io/real_disk.h"
#include "lib/io/ring.h"

namespace weft {
namespace {

constexpr Duration kLongestConnect = std::chrono::seconds(10);
constexpr Duration kTimeoutCheck = std::chrono::milliseconds(250);
constexpr size_t kPiecesInFlight = 8;  // Of one call.
constexpr int kEventsPerTurn = 64;

class RemoteDisk final : public RealDisk {
 public:
  RemoteDisk(std::string uri, NbdConnection connection, DiskOptions options)
      : RealDisk(std::move(uri), connection.size),
        handle_(std::move(connection.handle)),
        largest_request_(connection.largest_request),
        options_(std::move(options)) {}
  ~RemoteDisk() override {
    if (handle_ != nullptr) disconnect_nbd(std::move(handle_));
  }

  [[nodiscard]] bool shared() const override { return true; }

 private:
  enum class Verb : u8 { kRead, kWrite, kFlush };

  struct Command {
    RemoteDisk* disk = nullptr;
    Instant issued;
    std::list<Command*>::iterator place;
    int error = ENOTCONN;  // Until the server answers.
    bool released = false;
    Signal signal;
  };

  Task<Status> transfer(bool write, MemberOffset offset, std::span<const iovec> parts) override;
  Task<Status> sync() override { return run(Verb::kFlush, {}, {}); }
  Task<Status> transfer_piece(bool write, MemberOffset offset, Parts parts, u64 size);
  Task<Status> run(Verb verb, MemberOffset offset, Bytes bytes);
  bool issue(Verb verb, MemberOffset offset, Bytes bytes, Command& command);

  Task<> drive();
  Task<> await_socket();
  [[nodiscard]] unsigned wanted_events() const;
  void check_connection();

  NbdHandle handle_;
  u64 largest_request_;
  DiskOptions options_;
  std::list<Command*> outstanding_;  // Oldest first.
  Group driver_;
  RingRequest polling_;
  unsigned polled_events_ = 0;
};

Task<Status> RemoteDisk::transfer(bool write, MemberOffset offset, std::span<const iovec> parts) {
  Parts rest(parts);
  WEFT_CO_TRY(check_range(offset, rest.bytes()));
  Group pieces;
  while (rest.bytes() != 0 && pieces.status().ok()) {
    const u64 size = std::min(rest.bytes(), largest_request_);
    pieces.spawn(transfer_piece(write, offset, rest, size));
    rest.advance(size);
    offset += size;
    co_await pieces.join(kPiecesInFlight - 1);
  }
  co_await pieces.join();
  if (write) count_write();
  co_return presence().ok() ? pieces.status() : presence();
}

// A command has one buffer, and a copy costs less than a command for each part.
Task<Status> RemoteDisk::transfer_piece(bool write, MemberOffset offset, Parts parts, u64 size) {
  const Verb verb = write ? Verb::kWrite : Verb::kRead;
  if (const Bytes first = Parts(parts).take(size); first.size() == size) {
    co_return co_await run(verb, offset, first);
  }
  const Buffer whole(size);
  if (!write) WEFT_CO_TRY(co_await run(verb, offset, whole.bytes()));
  for (u64 done = 0; done < size;) {
    const Bytes part = parts.take(size - done);
    u8* const place = whole.data() + done;
    std::memcpy(write ? place : part.data(), write ? part.data() : place, part.size());
    done += part.size();
  }
  if (write) WEFT_CO_TRY(co_await run(verb, offset, whole.bytes()));
  co_return {};
}

Task<Status> RemoteDisk::run(Verb verb, MemberOffset offset, Bytes bytes) {
  if (!presence().ok()) co_return presence();
  if (verb != Verb::kRead && options_.read_only) {
    co_return verb == Verb::kFlush ? Status() : failure(EROFS, "write");
  }
  Command command{.disk = this, .issued = now()};
  command.place = outstanding_.insert(outstanding_.end(), &command);
  if (!issue(verb, offset, bytes, command)) lose("failed: " + last_nbd_error());
  if (driver_.running() == 0) {
    driver_.spawn(drive());
  } else if (!presence().ok() || (wanted_events() & ~polled_events_) != 0) {
    polled_events_ = POLLIN | POLLOUT;
    polling_.interrupt();
  }
  while (!command.released) co_await command.signal.wait();
  if (command.error == 0) co_return {};
  const Error error =
      failure(command.error,
              verb == Verb::kFlush
                  ? "flush"
                  : fmt::format("{} at {}", verb == Verb::kRead ? "read" : "write", offset.value));
  if (!presence().ok()) {
    polling_.interrupt();
    co_await driver_.join();
    handle_.reset();
  }
  co_return error;
}

// libnbd calls `free` exactly once: after the answer, on a refusal, or when the handle is closed.
bool RemoteDisk::issue(Verb verb, MemberOffset offset, Bytes bytes, Command& command) {
  const auto answered = [](void* data, int* error) {  // NOLINT(readability-non-const-parameter)
    static_cast<Command*>(data)->error = *error;
    return 1;
  };
  const auto released = [](void* data) {
    auto* done = static_cast<Command*>(data);
    done->disk->outstanding_.erase(done->place);
    done->released = true;
    done->signal.notify_one();
  };
  const nbd_completion_callback callback{answered, &command, released};
  nbd_handle* handle = handle_.get();
  if (verb == Verb::kFlush) return nbd_aio_flush(handle, callback, 0) >= 0;
  if (verb == Verb::kRead) {
    return nbd_aio_pread(handle, bytes.data(), bytes.size(), offset.value, callback, 0) >= 0;
  }
  return nbd_aio_pwrite(handle, bytes.data(), bytes.size(), offset.value, callback, 0) >= 0;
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
  co_await polling_;
  if (!fired) loop.cancel(timer);
}

unsigned RemoteDisk::wanted_events() const {
  const unsigned direction = nbd_aio_get_direction(handle_.get());
  return ((direction & LIBNBD_AIO_DIRECTION_READ) != 0 ? POLLIN : 0) |
         ((direction & LIBNBD_AIO_DIRECTION_WRITE) != 0 ? POLLOUT : 0);
}

void RemoteDisk::check_connection() {
  if (nbd_aio_is_dead(handle_.get()) != 0 || nbd_aio_is_closed(handle_.get()) != 0) {
    lose("was disconnected by its server");
  }
  const Duration timeout = options_.timeout();
  if (!outstanding_.empty() && now() - outstanding_.front()->issued > timeout) {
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
