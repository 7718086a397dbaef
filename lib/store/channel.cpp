#include "lib/store/channel.h"

#include <algorithm>

namespace weft {
namespace {

constexpr size_t kMaxMergedBlocks = kMiB / kBlockSize;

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

void Channel::enqueue(Item& item) {
  queue_.push_back({item.offset.value | (item.write ? u64{1} << 63 : 0), &item});
  if (queue_.size() == 1) dispatch();
}

// Waits one turn of the loop, so that the transfers of every plan that is ready can merge.
// Nothing joins the queue while it runs, since a transfer's owner resumes only in a later turn.
Detached Channel::dispatch() {
  co_await yield();
  if (!std::ranges::is_sorted(queue_, {}, &Queued::order))
    std::ranges::sort(queue_, {}, &Queued::order);
  for (size_t first = 0, end = 1; first < queue_.size(); first = end++) {
    for (; end < queue_.size() && end - first < kMaxMergedBlocks &&
           queue_[end].order == queue_[end - 1].order + kBlockSize;
         ++end) {
      queue_[end - 1].item->next = queue_[end].item;
    }
    serve(queue_[first].item);
  }
  queue_.clear();
}

Detached Channel::serve(Item* first) {
  boost::container::small_vector<iovec, 4> parts;
  for (const Item* item = first; item != nullptr; item = item->next) {
    if (!parts.empty() &&
        static_cast<u8*>(parts.back().iov_base) + parts.back().iov_len == item->block) {
      parts.back().iov_len += kBlockSize;
    } else {
      parts.push_back({item->block, kBlockSize});
    }
  }
  const std::span<const iovec> all(parts.data(), parts.size());
  if (first->write) {
    co_await writev(first->offset, all);
  } else if (const bool whole = co_await readv(first->offset, all); !whole) {
    // A bad sector costs its own block, not the whole command.
    for (Item* item = first; item != nullptr; item = item->next) {
      const bool good = co_await read(item->offset, Bytes(item->block, kBlockSize));
      item->failed = !good;
    }
  }
  for (const Item* item = first; item != nullptr; item = item->next) {
    if (--item->owner->unfinished_ == 0) item->owner->finished_.notify_all();
  }
}

Task<bool> Channel::read(MemberOffset offset, Bytes bytes) {
  const iovec part{bytes.data(), bytes.size()};
  co_return co_await readv(offset, std::span(&part, 1));
}

Task<> Channel::write(MemberOffset offset, ConstBytes bytes) {
  const iovec part{const_cast<u8*>(bytes.data()), bytes.size()};
  co_await writev(offset, std::span(&part, 1));
}

Task<bool> Channel::readv(MemberOffset offset, std::span<const iovec> parts) {
  if (failure_) co_return false;
  ++traffic_.reads;
  traffic_.bytes_read += length_of(parts);
  const Instant start = now();
  if (reading_++ == 0) heard_ = start;
  const Status status = co_await disk_->readv(offset, parts);
  --reading_;
  heard_ = now();
  latency_ += (heard_ - start - latency_) / 4;
  if (!status && status.error().code == Errc::kGone) fail(status.error());
  co_return status.ok();
}

Task<> Channel::writev(MemberOffset offset, std::span<const iovec> parts) {
  if (failure_) co_return;
  ++traffic_.writes;
  traffic_.bytes_written += length_of(parts);
  const Status status = co_await disk_->writev(offset, parts);
  ++written_;
  if (!status) fail(status.error());
}

Task<> Channel::flush() {
  const u64 covered = written_;
  if (failure_ || flushed_ == covered) co_return;
  ++traffic_.flushes;
  const Status status = co_await disk_->flush();
  flushed_ = std::max(flushed_, covered);
  if (!status) fail(status.error());
}

void Channel::fail(Error error) {
  if (failure_) return;
  failure_ = std::move(error);
  on_failure_();
}

}  // namespace weft
