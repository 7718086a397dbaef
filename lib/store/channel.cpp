#include "lib/store/channel.h"

#include <algorithm>

#include "lib/runtime/buffer.h"
#include "lib/store/areas.h"

namespace weft {
namespace {

constexpr size_t kMaxMergedBlocks = kMiB / kBlockSize;
// The first command of a run should be one that no layer below splits: see Elevator.
constexpr size_t kMaxScheduledBlocks = kMaxMergedBlocks / 2;
// A client's read goes to no elevator, and may reach from one copy of a leaf to the next.
constexpr size_t kMaxClientBlocks = 2 * kMaxMergedBlocks;
// From alternate ends, since bad sectors lie together.
constexpr std::array<u32, kLabelCopies> kProbedLabels{0, 2, 1, 3};

u64 length_of(std::span<const iovec> parts) {
  u64 length = 0;
  for (const iovec& part : parts) length += part.iov_len;
  return length;
}

}  // namespace

Task<> Transfers::run() {
  unfinished_ = items_.size();
  for (Item& item : items_) item.channel->enqueue(item);
  while (unfinished_ > 0) co_await finished_.wait();
}

void Channel::schedule(TimeShare& share) {
  if (disk_->rotating()) scheduler_.emplace(share);
}

void Channel::enqueue(Item& item) {
  const u64 io_class = scheduler_ ? static_cast<u64>(item.owner->io_class_) : 0;
  queue_.push_back({item.offset.value | io_class << 61 | (item.write ? u64{1} << 63 : 0), &item});
  if (queue_.size() == 1) dispatch();
}

// Waits one turn of the loop, so that the transfers of every plan that is ready can merge.
// Nothing joins the queue while it runs, since a transfer's owner resumes only in a later turn.
Detached Channel::dispatch() {
  co_await yield();
  if (!std::ranges::is_sorted(queue_, {}, &Queued::order))
    std::ranges::sort(queue_, {}, &Queued::order);
  const bool together = disk_->in_memory() && !failure_;
  Runs runs;
  for (size_t first = 0, end = 1, sent = 0; first < queue_.size(); first = end++) {
    const Item& item = *queue_[first].item;
    size_t most = scheduler_ ? kMaxScheduledBlocks : kMaxMergedBlocks;
    if (scheduler_ && !item.write && item.owner->io_class_ == IoClass::kClient)
      most = kMaxClientBlocks;
    for (; end < queue_.size() && end - first < most &&
           queue_[end].order == queue_[end - 1].order + kBlockSize;
         ++end) {
      queue_[end - 1].item->next = queue_[end].item;
    }
    if (!together) {
      serve(queue_[first].item);
      continue;
    }
    runs.push_back(queue_[first].item);
    if (end < queue_.size() && end - sent < kMaxMergedBlocks) continue;
    serve_together(std::exchange(runs, {}));
    sent = end;
  }
  queue_.clear();
}

void Channel::gather(const Item* first, auto& parts) {
  for (const Item* item = first; item != nullptr; item = item->next) {
    if (item != first &&
        static_cast<u8*>(parts.back().iov_base) + parts.back().iov_len == item->block) {
      parts.back().iov_len += kBlockSize;
    } else {
      parts.push_back({item->block, kBlockSize});
    }
  }
}

void Channel::verify(Item* first) {
  for (Item* item = first; item != nullptr; item = item->next) {
    item->verified = !item->failed && item->expected != Checksum::lost() &&
                     Checksum::of(item->block) == item->expected;
  }
}

void Channel::finish(const Item* first) {
  for (const Item* item = first; item != nullptr; item = item->next) {
    Transfers& owner = *item->owner;
    --owner.unfinished_;
    if (owner.unfinished_ == 0) owner.finished_.notify_all();
  }
}

Detached Channel::serve(Item* first) {
  boost::container::small_vector<iovec, 4> parts;
  gather(first, parts);
  const std::span<const iovec> all(parts.data(), parts.size());
  if (first->write) {
    co_await writev(first->offset, all, first->owner->io_class_);
    finish(first);
    co_return;
  }
  if (const bool whole = co_await readv(first->offset, all, first->owner->io_class_); !whole) {
    // A bad sector costs its own block, not the whole command.
    for (Item* item = first; item != nullptr; item = item->next) {
      bool good = false;
      if (item->wanted) good = co_await read(item->offset, Bytes(item->block, kBlockSize));
      item->failed = !good;
    }
  }
  const auto work = [first] { verify(first); };
  co_await Loop::current().offload(length_of(all), std::ref(work));
  finish(first);
}

// Such a disk has no latency to speak of, so none is measured.
Detached Channel::serve_together(Runs runs) {
  boost::container::small_vector<iovec, 16> parts;
  boost::container::small_vector<size_t, 16> ends;
  for (const Item* first : runs) {
    gather(first, parts);
    ends.push_back(parts.size());
  }
  boost::container::small_vector<Disk::Command, 16> commands;
  for (size_t i = 0, begin = 0; i < runs.size(); begin = ends[i++]) {
    commands.push_back({runs[i]->write, runs[i]->offset, {&parts[begin], ends[i] - begin}});
  }
  const auto then = [&runs](size_t i) { verify(runs[i]); };
  const std::span<Disk::Command> all(commands.data(), commands.size());
  co_await disk_->try_together(all, std::ref(then));
  for (size_t i = 0; i < runs.size(); ++i) {
    const Disk::Command& command = commands[i];
    if (!command.done) {
      serve(runs[i]);
      continue;
    }
    ++(command.write ? traffic_.writes : traffic_.reads);
    (command.write ? traffic_.bytes_written : traffic_.bytes_read) += length_of(command.parts);
    if (command.write) ++written_;
    finish(runs[i]);
  }
}

Task<bool> Channel::read(MemberOffset offset, Bytes bytes, IoClass io_class) {
  const iovec part{bytes.data(), bytes.size()};
  const bool good = co_await readv(offset, std::span(&part, 1), io_class);
  if (good || !retry_reads_) co_return good;
  co_return co_await read_again(offset, std::span(&part, 1));
}

Task<bool> Channel::read_again(MemberOffset offset, std::span<const iovec> parts) {
  const Instant since = failing_since_.value_or(now());
  failing_since_ = since;
  while (!failure_ && now() < since + retry_time(false)) {
    co_await sleep_for(kReadRetryDelay);
    const bool good = co_await readv(offset, parts);
    if (!good) continue;
    failing_since_.reset();
    co_return true;
  }
  bool well = co_await answers();
  if (const bool good = co_await readv(offset, parts)) co_return good;
  if (well) well = co_await answers();
  if (!well) fail_unreadable();
  co_return false;
}

void Channel::retry_reads(bool on) {
  retry_reads_ = on;
  failing_since_.reset();
}

Task<bool> Channel::answers() {
  for (u32 attempt = 0; attempt < kLabelCopies; ++attempt) {
    if (const bool good = co_await reads_label(attempt)) co_return good;
  }
  co_return false;
}

Task<bool> Channel::reads_label(u32 attempt) {
  const Buffer buffer(kBlockSize);
  const iovec part{buffer.data(), kBlockSize};
  const MemberOffset offset = label_offset(disk_->size(), kProbedLabels.at(attempt));
  co_return co_await readv(offset, std::span(&part, 1));
}

Task<bool> Channel::probe() {
  if (failure_) co_return false;
  const Buffer buffer(kBlockSize);
  CommandTimer unmeasured;
  const Instant start = begin_command(unmeasured);
  const Status status = co_await disk_->probe(buffer.bytes());
  if (end_command(unmeasured, start, 0, status)) fail(status.error());
  co_return status.ok();
}

void Channel::fail_unreadable() {
  fail(weft::fail(Errc::kGone, "{} fails every read", disk_->path()));
}

Task<> Channel::write(MemberOffset offset, ConstBytes bytes) {
  const iovec part{const_cast<u8*>(bytes.data()), bytes.size()};
  co_await writev(offset, std::span(&part, 1));
}

Task<bool> Channel::readv(MemberOffset offset, std::span<const iovec> parts, IoClass io_class) {
  std::optional<Scheduler::Ticket> ticket;
  if (scheduler_ && !failure_)
    co_await ticket.emplace(*scheduler_, io_class, false, offset, length_of(parts)).begin();
  if (failure_) co_return false;
  ++traffic_.reads;
  traffic_.bytes_read += length_of(parts);
  const Instant start = begin_command(read_timer_);
  if (reading_ == 0) heard_ = start;
  ++reading_;
  const Status status = co_await disk_->readv(offset, parts);
  --reading_;
  const bool gone = end_command(read_timer_, start, length_of(parts), status);
  heard_ = answered_;
  latency_ += (heard_ - start - latency_) / 4;
  if (gone) fail(status.error());
  co_return status.ok();
}

Task<> Channel::writev(MemberOffset offset, std::span<const iovec> parts, IoClass io_class) {
  std::optional<Scheduler::Ticket> ticket;
  if (scheduler_ && !failure_)
    co_await ticket.emplace(*scheduler_, io_class, true, offset, length_of(parts)).begin();
  if (failure_) co_return;
  ++traffic_.writes;
  traffic_.bytes_written += length_of(parts);
  const Instant start = begin_command(write_timer_);
  const Status status = co_await disk_->writev(offset, parts);
  if (end_command(write_timer_, start, length_of(parts), status))
    unanswered_writes_.push_back({offset, length_of(parts)});
  ++written_;
  if (!status) fail(status.error());
}

Task<> Channel::flush() {
  const u64 covered = written_;
  if (failure_ || flushed_ == covered) co_return;
  std::optional<Scheduler::Ticket> ticket;
  if (scheduler_)
    co_await ticket.emplace(*scheduler_, IoClass::kMetadata, true, MemberOffset(), 0).begin();
  ++traffic_.flushes;
  const Instant start = begin_command(write_timer_);
  const Status status = co_await disk_->flush();
  end_command(write_timer_, start, 0, status);
  flushed_ = std::max(flushed_, covered);
  if (!status) fail(status.error());
}

Task<bool> Channel::discard(MemberOffset offset, u64 length) {
  if (failure_) co_return false;
  CommandTimer unmeasured;
  const Instant start = begin_command(unmeasured);
  const Status status = co_await disk_->discard(offset, length);
  if (end_command(unmeasured, start, 0, status)) {
    unanswered_writes_.push_back({offset, length});
    fail(status.error());
  }
  co_return status.ok();
}

Instant Channel::begin_command(CommandTimer& timer) {
  const Instant time = timer.begin();
  if (commands_ == 0) answered_ = time;
  ++commands_;
  return time;
}

bool Channel::end_command(CommandTimer& timer, Instant began, u64 bytes, const Status& status) {
  answered_ = timer.end(bytes);
  --commands_;
  if (status || status.error().code != Errc::kGone) return false;
  longest_unanswered_ = std::max(longest_unanswered_, answered_ - began);
  return true;
}

// A disk with a queue of its own knows better: it sees the parts of a long call.
Duration Channel::unanswered_for() const {
  return disk_->silence().value_or(commands_ == 0 ? Duration() : now() - answered_);
}

void Channel::fail(Error error) {
  if (failure_) return;
  failure_ = std::move(error);
  on_failure_();
}

}  // namespace weft
