#include "lib/io/file_disk.h"

#include <algorithm>
#include <climits>

#include "lib/base/log.h"
#include "lib/base/text.h"
#include "lib/io/command_queue.h"
#include "lib/io/device_state.h"
#include "lib/io/real_disk.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

constexpr Duration kLockRetry = std::chrono::milliseconds(20);
// Opening may wait for udev and for other threads, which says nothing of the disk.
constexpr Duration kLeastOpenTime = std::chrono::seconds(4);
constexpr u64 kCallCost = 12 * kKiB;  // A system call takes as long as copying this.

std::string no_answer(Duration timeout) {
  return "did not answer in " + format_seconds(std::chrono::duration<double>(timeout).count());
}

class FileDisk final : public RealDisk {
 public:
  FileDisk(OpenFile opened, const DiskOptions& options)
      : RealDisk(opened.path, opened.size),
        queue_(std::make_shared<CommandQueue>(std::move(opened), options.timeout)),
        timeout_(options.timeout),
        shared_(options.shared && file().block_device),
        mapping_(present_mapping()) {}

  void notice_growth() override { grow_to(queue_->notice_size()); }
  [[nodiscard]] DiskIdentity identity() const override { return file().identity; }
  [[nodiscard]] bool shared() const override { return shared_; }
  [[nodiscard]] bool rotating() const override { return file().rotating; }
  [[nodiscard]] bool in_memory() const override { return file().in_memory; }
  [[nodiscard]] Status check_presence() override;
  [[nodiscard]] std::optional<Duration> silence() const override { return queue_->silence(); }
  Task<Status> probe(Bytes block) override;
  [[nodiscard]] bool can_discard() const override { return can_discard_; }
  Task<Status> discard(MemberOffset offset, u64 length) override;
  Task<Status> transfer_urgently(bool write, MemberOffset offset, Bytes block) override;
  Task<Status> writev_gated(MemberOffset offset, std::span<const iovec> parts,
                            const Gate& gate) override {
    return transfer_in_turn(true, offset, parts, &gate);
  }
  Task<> try_together(std::span<Command> commands, std::function<void(size_t)> then) override;

 private:
  // One system call's worth, for a file in memory.
  struct Syscall {
    void run();

    int fd = -1;
    bool write = false;
    u64 offset = 0;
    std::span<const iovec> parts{};
    ssize_t result = 0;
  };

  [[nodiscard]] const OpenFile& file() const { return queue_->file(); }
  [[nodiscard]] std::string present_mapping() const {
    return file().sysfs.empty() ? "" : mapping_of(file().sysfs);
  }
  Task<Status> transfer(bool write, MemberOffset offset, std::span<const iovec> parts) override {
    return transfer_in_turn(write, offset, parts, nullptr);
  }
  Task<Status> transfer_in_turn(bool write, MemberOffset offset, std::span<const iovec> parts,
                                const Gate* gate);
  Task<Status> transfer_piece(bool write, MemberOffset offset, IovecCursor parts, u64 size);
  Task<Status> transfer_in_memory(bool write, MemberOffset offset, IovecCursor rest);
  Task<Status> sync() override;
  Error explain(int number, bool write, u64 offset);
  void look(bool after_error = false);

  std::shared_ptr<CommandQueue> queue_;
  std::function<Duration()> timeout_;
  bool shared_;
  bool can_discard_ = file().discard.granularity != 0;
  std::string mapping_;
  Semaphore writer_;  // In memory, a second thread would only spin on the file's lock.
};

void FileDisk::Syscall::run() {
  const int count = static_cast<int>(parts.size());
  const auto at = static_cast<off_t>(offset);
  if (count == 1) {
    result = write ? pwrite(fd, parts[0].iov_base, parts[0].iov_len, at)
                   : pread(fd, parts[0].iov_base, parts[0].iov_len, at);
  } else {
    result = write ? pwritev(fd, parts.data(), count, at) : preadv(fd, parts.data(), count, at);
  }
  if (result < 0) result = -errno;
}

Task<Status> FileDisk::transfer_in_turn(bool write, MemberOffset offset,
                                        std::span<const iovec> parts, const Gate* gate) {
  IovecCursor rest(parts);
  WEFT_CO_TRY(check_range(offset, rest.bytes()));
  // Only a write of the last block could hide from the next flush that the file was cut short.
  if (write && offset.value + rest.bytes() == size()) look();
  if (file().in_memory) co_return co_await transfer_in_memory(write, offset, rest);
  Permit turn = co_await queue_->line(write);
  Group pieces;
  Status status;
  while (rest.bytes() != 0 && pieces.status().ok() && presence().ok()) {
    const u64 size = co_await queue_->wait_for_room(write, rest.bytes());
    if (gate != nullptr) status = co_await (*gate)();
    if (!status || !presence().ok()) break;
    pieces.spawn(transfer_piece(write, offset, rest, size));
    rest.advance(size);
    offset += size;
  }
  turn.release();
  co_await pieces.join();
  status.merge(pieces.status());
  co_return presence().ok() ? status : presence();
}

Task<Status> FileDisk::transfer_urgently(bool write, MemberOffset offset, Bytes block) {
  WEFT_CO_TRY(check_range(offset, block.size()));
  const iovec part{block.data(), block.size()};
  const IovecCursor parts(std::span(&part, 1));
  co_return co_await transfer_piece(write, offset, parts, block.size());
}

Task<Status> FileDisk::transfer_piece(bool write, MemberOffset offset, IovecCursor parts,
                                      u64 size) {
  int error = co_await queue_->transfer(write, offset, parts, size);
  if (error != 0) look(true);
  // A device that was offline for a moment may be running again by now.
  if (error == EIO && write && file().block_device && presence().ok())
    error = co_await queue_->transfer(write, offset, parts, size);
  if (write) count_write();
  if (error != 0) co_return explain(error, write, offset.value);
  co_return presence();
}

Task<Status> FileDisk::transfer_in_memory(bool write, MemberOffset offset, IovecCursor rest) {
  Syscall step{.fd = file().fd.get(), .write = write, .offset = offset.value};
  while (rest.bytes() != 0 && presence().ok()) {
    step.parts = rest.front(IOV_MAX);
    std::function<void()> work = [&step] { step.run(); };
    co_await Ring::current().offload(rest.bytes(), std::move(work));
    if (step.result == -EINTR) continue;
    if (write) count_write();
    if (step.result <= 0)
      co_return explain(step.result == 0 ? EIO : static_cast<int>(-step.result), write,
                        step.offset);
    step.offset += static_cast<u64>(step.result);
    rest.advance(static_cast<u64>(step.result));
  }
  co_return presence();
}

Task<> FileDisk::try_together(std::span<Command> commands, std::function<void(size_t)> then) {
  Permit turn;
  if (std::ranges::any_of(commands, &Command::write)) turn = co_await writer_.acquire();
  if (!presence().ok()) co_return;
  u64 cost = 0;
  for (const Command& command : commands) cost += kCallCost + IovecCursor(command.parts).bytes();
  const auto work = [&] {
    for (size_t i = 0; i < commands.size(); ++i) {
      Command& command = commands[i];
      const u64 length = IovecCursor(command.parts).bytes();
      // The last block is left to transfer(), which looks at the file's size first.
      if (command.offset.value >= size() || length >= size() - command.offset.value) continue;
      Syscall step{file().fd.get(), command.write, command.offset.value, command.parts};
      step.run();
      command.done = std::cmp_equal(step.result, length);
      if (command.done) then(i);
    }
  };
  co_await Ring::current().offload(cost, std::ref(work));
  for (Command& command : commands) {
    if (command.write) count_write();
    command.done = command.done && presence().ok();
  }
}

Task<Status> FileDisk::sync() {
  int error = 0;
  if (!file().in_memory) error = co_await queue_->sync();
  if (error != 0 || !file().block_device) look(error != 0);
  if (error == EIO && file().block_device && presence().ok()) {
    // Writes may be lost either way, but a disk that works again is only to catch up.
    const int again = co_await queue_->sync();
    if (again == 0) lose("failed a flush for a moment");
    look(true);
  }
  if (error != 0) co_return failure(error, "flush");
  co_return presence();
}

Task<Status> FileDisk::discard(MemberOffset offset, u64 length) {
  WEFT_CO_TRY(check_range(offset, length));
  const auto [first, end] = file().discard.whole_units(offset.value, offset.value + length);
  if (!can_discard_ || first == end) co_return presence();
  const int error = co_await queue_->discard(MemberOffset(first), end - first);
  if (error == 0) co_return presence();
  if (error == EOPNOTSUPP) can_discard_ = false;
  look(true);
  co_return failure(error, fmt::format("discard at {}", first));
}

Error FileDisk::explain(int number, bool write, u64 offset) {
  look(true);
  return failure(number, fmt::format("{} at {}", write ? "write" : "read", offset));
}

void FileDisk::look(bool after_error) {
  if (!presence().ok()) return;
  if (queue_->hung()) {
    lose(no_answer(timeout_()));
  } else if (const std::optional<std::string> why = file().why_gone(after_error)) {
    lose(*why);
  }
}

Status FileDisk::check_presence() {
  look();
  WEFT_TRY(presence());
  const std::string before = std::exchange(mapping_, present_mapping());
  if (mapping_ == before) return {};
  return fail(Errc::kIo, "{} has been suspended or mapped anew", path());
}

Task<Status> FileDisk::probe(Bytes block) {
  if (!file().may_sleep) co_return co_await read(MemberOffset(0), block);
  if (file().sysfs.empty() || is_powered_down(file().sysfs)) co_return presence();
  struct Question {
    Fd fd;
    bool answered = false;
  };
  const auto question = std::make_shared<Question>();
  question->fd = Fd(dup(file().fd.get()));
  const Duration timeout = timeout_();
  const std::function<bool()> too_late = [end = now() + timeout] { return now() > end; };
  const std::function<void()> ask = [question, timeout] {
    question->answered = test_unit_ready(question->fd.get(), timeout);
  };
  const bool ended = co_await Ring::current().run_blocking_until(too_late, ask);
  if (!ended) lose(no_answer(timeout));
  if (ended && !question->answered) co_return explain(EIO, false, 0);
  co_return presence();
}

Task<Result<OpenFile>> open_in_time(const std::string& path, const DiskOptions& options) {
  WEFT_CO_TRY(HungMark::check(path, path));
  struct Attempt {
    Result<OpenFile> file = Error{};
    std::optional<HungMark> hung;
  };
  const auto attempt = std::make_shared<Attempt>();
  const Instant began = now();
  const std::function<bool()> too_late = [&] {
    const Duration limit = std::max(options.timeout(), kLeastOpenTime);
    return options.give_up.stop_requested() || now() > began + limit;
  };
  const DiskOptions plain{.read_only = options.read_only, .exclusive = options.exclusive};
  const std::function<void()> open = [attempt, path, plain] {
    attempt->file = open_file(path, plain);
  };
  const bool ended = co_await Ring::current().run_blocking_until(too_late, open);
  if (ended) co_return std::move(attempt->file);
  attempt->hung.emplace(path);
  co_return fail(Errc::kGone, "{} {}; check the disk and its cable", path,
                 no_answer(now() - began));
}

}  // namespace

Task<Result<DiskPtr>> open_file_disk(std::string path, DiskOptions options) {
  const Instant deadline = now() + options.lock_wait;
  Result<OpenFile> file = Error{};
  while (true) {
    file = co_await open_in_time(path, options);
    if (file) break;
    if (file.error().code != Errc::kBusy || now() >= deadline) co_return file.error();
    co_await sleep_for(kLockRetry);
  }
  if (file->direct_alignment > kBlockSize && !options.read_only) {
    log(Level::kWarning,
        "{} goes through the page cache, because direct I/O there needs blocks of {} bytes; for "
        "full speed, use a file system with blocks of 4096",
        file->path, file->direct_alignment);
  }
  co_return DiskPtr(std::make_shared<FileDisk>(std::move(*file), options));
}

}  // namespace weft
