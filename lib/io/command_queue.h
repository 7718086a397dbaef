// The commands that the kernel has for one file or block device, and the watch over them.
//
// The kernel cannot take a command back from a disk, and may use its memory hours later. So:
// 1. A command has a buffer of its own, and never sees its caller's memory. A write that lands late
//    carries what it was given, and a read that ends late harms nothing.
// 2. The buffers of all queues share one budget evenly, so a disk that hangs holds up no other.
// 3. The disk is hung when it has commands and answers none for the timeout, or when the oldest has
//    waited that long and has been passed over. Every call then returns.
// 4. Commands keep the queue, and so the file and its locks. Nobody can open the disk exclusively,
//    and so take it back into an array, until the last has ended.
#pragma once

#include <algorithm>
#include <list>
#include <memory>
#include <optional>

#include "lib/io/disk.h"
#include "lib/io/iovec_cursor.h"
#include "lib/io/local_file.h"
#include "lib/runtime/sync.h"

namespace weft {

class CommandQueue : public std::enable_shared_from_this<CommandQueue> {
 public:
  CommandQueue(OpenFile file, std::function<Duration()> timeout);
  CommandQueue(const CommandQueue&) = delete;
  CommandQueue& operator=(const CommandQueue&) = delete;
  ~CommandQueue();

  [[nodiscard]] const OpenFile& file() const { return file_; }
  // Returns its size, which is now the larger of that and its present one.
  u64 notice_size() { return file_.size = std::max(file_.size, file_.present_size()); }
  [[nodiscard]] bool hung() const { return hung_.has_value(); }
  [[nodiscard]] Duration silence() const;

  // Hold this while waiting for room, so that calls go out in order.
  Semaphore::Acquire line(bool write) { return side(write).line.acquire(); }
  // Waits until a command may be issued, and returns how many of `bytes` it may have.
  Task<u64> wait_for_room(bool write, u64 bytes);

  // These return 0 or errno, which is ETIMEDOUT once it is hung.
  Task<int> transfer(bool write, MemberOffset offset, IovecCursor parts, u64 size);
  Task<int> sync();
  Task<int> discard(MemberOffset offset, u64 length);

 private:
  struct KernelCommand;
  using CommandPtr = std::shared_ptr<KernelCommand>;
  struct BufferShare {
    Semaphore line;
    u64 bytes = 0;
    u32 commands = 0;
    Signal freed;
  };

  BufferShare& side(bool write) { return write ? writes_ : reads_; }
  Task<int> await(CommandPtr command);
  static Detached run(std::shared_ptr<CommandQueue> self, CommandPtr command);
  Task<int> discard_on_thread(const KernelCommand& command);
  void set_timer();
  void tick();

  OpenFile file_;
  std::function<Duration()> timeout_;
  BufferShare reads_;
  BufferShare writes_;
  std::list<KernelCommand*> outstanding_;  // Oldest first.
  std::optional<HungMark> hung_;

  // These are on a clock that stands still while this process does, as in a system suspend.
  Duration clock_{};
  Duration heard_{};
  Instant ticked_{};
  std::optional<Loop::Timers::iterator> timer_;
};

}  // namespace weft
