// The way to one member's disk. It merges adjacent transfers, counts, and latches failure:
// after a failed write or flush, or once the disk is gone, nothing more is sent to it.
#pragma once

#include <boost/container/small_vector.hpp>
#include <functional>
#include <optional>
#include <vector>

#include "lib/io/disk.h"
#include "lib/runtime/sync.h"
#include "lib/store/command_times.h"
#include "lib/store/entry.h"
#include "lib/store/scheduler.h"
#include "lib/store/traffic.h"

namespace weft {

class Channel;

inline constexpr Duration kReadRetryDelay = std::chrono::milliseconds(250);

// Single blocks to read or write, on any members, awaited together.
class Transfers {
 public:
  explicit Transfers(IoClass io_class = IoClass::kMetadata) : io_class_(io_class) {}

  // A checksum is checked as soon as the block has come, while the processor's cache holds it.
  void read(Channel& channel, MemberOffset offset, u8* block,
            Checksum expected = Checksum::lost()) {
    items_.push_back({this, &channel, offset, block, expected, false});
  }
  // A block that can be done without, such as one that only joins its neighbours into one command.
  // If the command fails, it is not tried again alone.
  void read_if_easy(Channel& channel, MemberOffset offset, u8* block) {
    read(channel, offset, block);
    items_.back().wanted = false;
  }
  void write(Channel& channel, MemberOffset offset, const u8* block) {
    items_.push_back({this, &channel, offset, const_cast<u8*>(block), Checksum::lost(), true});
  }
  void reserve(size_t count) { items_.reserve(count); }

  Task<> run();
  // For reads, in the order added. A failed write latches its channel instead.
  [[nodiscard]] bool failed(size_t index) const { return items_[index].failed; }
  // Whether it was read, and has the checksum that was expected.
  [[nodiscard]] bool verified(size_t index) const { return items_[index].verified; }

 private:
  friend class Channel;
  struct Item {
    Transfers* owner = nullptr;
    Channel* channel = nullptr;
    MemberOffset offset;
    u8* block = nullptr;
    Checksum expected;
    bool write = false;
    bool wanted = true;
    bool failed = false;
    bool verified = false;
    Item* next = nullptr;  // In the same command.
  };

  IoClass io_class_;
  boost::container::small_vector<Item, 6> items_;
  size_t unfinished_ = 0;
  Signal finished_;
};

class Channel {
 public:
  Channel(DiskPtr disk, std::function<void()> on_failure)
      : disk_(std::move(disk)), on_failure_(std::move(on_failure)) {}

  // From now on, if the disk rotates, its commands pass through a Scheduler.
  void schedule(TimeShare& share);
  // What jobs have asked of such a disk, and not yet got.
  [[nodiscard]] u64 job_backlog() const { return scheduler_ ? scheduler_->job_bytes() : 0; }

  [[nodiscard]] const DiskPtr& disk() const { return disk_; }
  [[nodiscard]] const std::optional<Error>& failure() const { return failure_; }
  [[nodiscard]] const Traffic& traffic() const { return traffic_; }
  // How long a read has lately taken.
  [[nodiscard]] Duration latency() const { return latency_; }
  // How long reads have been under way with none finishing.
  [[nodiscard]] Duration silence() const { return reading_ == 0 ? Duration() : now() - heard_; }
  // The same for commands of any kind.
  [[nodiscard]] Duration unanswered_for() const;
  // Since the last call. Flushes count as writes.
  CommandTimes take_times(bool writes) { return (writes ? write_timer_ : read_timer_).take(); }

  // Once the disk is gone: how long its oldest command had waited, and the writes that it left
  // unanswered, which may yet land.
  struct UnansweredWrite {
    MemberOffset offset;
    u64 length = 0;
  };
  [[nodiscard]] Duration longest_unanswered() const { return longest_unanswered_; }
  [[nodiscard]] const std::vector<UnansweredWrite>& unanswered_writes() const {
    return unanswered_writes_;
  }

  // Whether it reads anything at all: that tells a bad sector from a disk that is unwell.
  Task<bool> answers();
  // One of its kLabelCopies tries.
  Task<bool> reads_label(u32 attempt);
  // See Disk::probe().
  Task<bool> probe();
  // Such a disk is better missed, since it keeps what it holds and may come back.
  void fail_unreadable();
  // While this is on, a read is tried again until `retry_time` has passed since the first failure.
  void retry_reads(bool on);
  [[nodiscard]] bool is_retrying() const { return failing_since_.has_value(); }

  Task<bool> read(MemberOffset offset, Bytes bytes, IoClass io_class = IoClass::kMetadata);
  Task<> write(MemberOffset offset, ConstBytes bytes);
  // Costs nothing if nothing was written since the last one.
  Task<> flush();
  // See Disk::discard(). A refusal is no fault of the member's.
  Task<bool> discard(MemberOffset offset, u64 length);
  void fail(Error error);

  // How long a read error is given to pass, by whether data is known to depend on that read.
  std::function<Duration(bool needed)> retry_time = [](bool) { return Duration(); };

 private:
  friend class Transfers;
  using Item = Transfers::Item;

  using Runs = boost::container::small_vector<Item*, 16>;  // The first item of each command.

  void enqueue(Item& item);
  Detached dispatch();
  Detached serve(Item* first);
  Detached serve_together(Runs runs);
  static void gather(const Item* first, auto& parts);
  static void verify(Item* first);
  static void finish(const Item* first);
  Task<bool> read_again(MemberOffset offset, std::span<const iovec> parts);
  Task<bool> readv(MemberOffset offset, std::span<const iovec> parts,
                   IoClass io_class = IoClass::kMetadata);
  Task<> writev(MemberOffset offset, std::span<const iovec> parts,
                IoClass io_class = IoClass::kMetadata);
  Instant begin_command(CommandTimer& timer);
  // Returns whether the disk has gone without answering it.
  bool end_command(CommandTimer& timer, Instant began, u64 bytes, const Status& status);

  DiskPtr disk_;
  std::function<void()> on_failure_;
  std::optional<Error> failure_;
  std::optional<Scheduler> scheduler_;
  struct Queued {
    u64 order = 0;  // Reads, then writes; then by class, if it matters; then by offset.
    Item* item = nullptr;
  };
  std::vector<Queued> queue_;
  u64 written_ = 1;  // A process that was killed may have left writes unflushed.
  u64 flushed_ = 0;
  Traffic traffic_;
  Duration latency_{};
  u32 reading_ = 0;
  Instant heard_{};
  CommandTimer read_timer_;
  CommandTimer write_timer_;
  u32 commands_ = 0;  // Under way.
  Instant answered_{};
  Duration longest_unanswered_{};
  std::vector<UnansweredWrite> unanswered_writes_;
  bool retry_reads_ = false;
  std::optional<Instant> failing_since_;
};

}  // namespace weft
