// The seam under the array: a file, a block device, a remote export or a simulated disk.
#pragma once

#include <sys/uio.h>

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "lib/base/result.h"
#include "lib/base/units.h"
#include "lib/io/disk_identity.h"
#include "lib/runtime/task.h"

namespace weft {

// Offsets, lengths and addresses are multiples of kBlockSize. A call may have any length and any
// number of parts, and any number of calls may be in flight. When a call returns, its memory is no
// longer in use.
//
// Errors: kGone if the disk as a whole went away or timed out, after which this object fails every
// call, since it may have lost unflushed writes; kNoSpace if what is under it is full; else kIo.
class Disk {
 public:
  Disk() = default;
  Disk(const Disk&) = delete;
  Disk& operator=(const Disk&) = delete;
  virtual ~Disk() = default;

  // The absolute path or URI by which it can be opened again.
  [[nodiscard]] virtual const std::string& path() const = 0;
  [[nodiscard]] virtual u64 size() const = 0;
  // If it has grown since it was opened, and can tell, size() says so from now on.
  virtual void notice_growth() {}
  // As it was when the disk was opened.
  [[nodiscard]] virtual DiskIdentity identity() const { return {}; }
  // Whether another machine could open it too, so that an exclusive open proves nothing.
  [[nodiscard]] virtual bool shared() const { return false; }
  // Whether it says that it is a hard disk, and so wants long runs of commands in order.
  [[nodiscard]] virtual bool rotating() const { return false; }

  // kGone if it is known to have gone away, and kIo if there is a new reason to doubt it. It never
  // waits, and sends the disk nothing.
  [[nodiscard]] virtual Status check_presence() { return {}; }
  // How long it has had commands without answering any, if it keeps track of that.
  [[nodiscard]] virtual std::optional<Duration> silence() const { return std::nullopt; }
  // Asks it for a sign of life, as lightly as it can, and without waking it.
  virtual Task<Status> probe(Bytes block) { return read(MemberOffset(0), block); }

  virtual Task<Status> readv(MemberOffset offset, std::span<const iovec> parts) = 0;
  virtual Task<Status> writev(MemberOffset offset, std::span<const iovec> parts) = 0;
  // Makes durable every write that had completed when it was called.
  virtual Task<Status> flush() = 0;
  // Gives a range back to what lies under the disk. It may then read as anything.
  [[nodiscard]] virtual bool can_discard() const { return false; }
  virtual Task<Status> discard(MemberOffset /*offset*/, u64 /*length*/) { co_return Status(); }

  // A disk may queue calls in this process, for minutes on a slow link. This one skips that queue,
  // and is for single blocks.
  virtual Task<Status> transfer_urgently(bool writing, MemberOffset offset, Bytes block) {
    return writing ? write(offset, block) : read(offset, block);
  }
  // A write that awaits `gate` whenever some of it leaves that queue, and ends with its error. The
  // gate may flush, and transfer urgently.
  using Gate = std::function<Task<Status>()>;
  virtual Task<Status> writev_gated(MemberOffset offset, std::span<const iovec> parts,
                                    const Gate& /*gate*/) {
    return writev(offset, parts);
  }

  struct Command {
    bool write = false;
    MemberOffset offset;
    std::span<const iovec> parts;
    bool done = false;
  };
  // A disk in memory never waits, so it saves nothing by having several commands in flight, and
  // much by taking them in one call. It marks those that succeed, and calls `then` with the index
  // of each at once, on any thread. Make the others again singly, to learn what went wrong.
  [[nodiscard]] virtual bool in_memory() const { return false; }
  virtual Task<> try_together(std::span<Command> /*commands*/,
                              std::function<void(size_t)> /*then*/) {
    co_return;
  }

  Task<Status> read(MemberOffset offset, Bytes bytes) {
    const iovec part{bytes.data(), bytes.size()};
    co_return co_await readv(offset, std::span(&part, 1));
  }
  Task<Status> write(MemberOffset offset, ConstBytes bytes) {
    const iovec part{const_cast<u8*>(bytes.data()), bytes.size()};
    co_return co_await writev(offset, std::span(&part, 1));
  }
};

using DiskPtr = std::shared_ptr<Disk>;

}  // namespace weft
