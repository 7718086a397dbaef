#include "lib/store/channel.h"

#include <algorithm>
#include <boost/container/small_vector.hpp>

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
  queue_.push_back(&item);
  if (queue_.size() == 1) dispatch();
}

// Waits one turn of the loop, so that the transfers of every plan that is ready can merge.
Detached Channel::dispatch() {
  co_await yield();
  std::vector<Item*> items = std::exchange(queue_, {});
  queue_.reserve(std::min<size_t>(items.size(), 64));
  const auto before = [](const Item* a, const Item* b) {
    return std::pair(a->write, a->offset) < std::pair(b->write, b->offset);
  };
  if (!std::is_sorted(items.begin(), items.end(), before)) {
    std::stable_sort(items.begin(), items.end(), before);
  }
  for (auto first = items.begin(); first != items.end();) {
    auto end = first + 1;
    while (end != items.end() && static_cast<size_t>(end - first) < kMaxMergedBlocks &&
           (*end)->write == (*first)->write && (*end)->offset == end[-1]->offset + kBlockSize) {
      ++end;
    }
    serve({first, end});
    first = end;
  }
}

Detached Channel::serve(std::vector<Item*> run) {
  boost::container::small_vector<iovec, 4> parts;
  for (const Item* item : run) {
    if (!parts.empty() &&
        static_cast<u8*>(parts.back().iov_base) + parts.back().iov_len == item->block) {
      parts.back().iov_len += kBlockSize;
    } else {
      parts.push_back({item->block, kBlockSize});
    }
  }
  const std::span<const iovec> all(parts.data(), parts.size());
  if (run[0]->write) {
    co_await writev(run[0]->offset, all);
    for (Item* item : run) item->failed = failure_.has_value();
  } else if (const bool whole = co_await readv(run[0]->offset, all); !whole) {
    // A bad sector costs its own block, not the whole command.
    for (Item* item : run) {
      const bool good = co_await read(item->offset, Bytes(item->block, kBlockSize));
      item->failed = !good;
    }
  }
  for (const Item* item : run) {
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
