#include "lib/store/elevator.h"

namespace weft {
namespace {

// Passing over this much takes no longer than a short seek and the wait for the platter.
constexpr u64 kLongestSkip = kMiB;
constexpr u64 kLongestRun = 32 * kMiB;  // While older commands wait.
// Shorter runs are scattered blocks, which the disk orders better than we can.
constexpr u64 kShortestRun = 128 * kKiB;
// Enough to keep the disk busy while this thread is, and little for a client to wait behind.
constexpr u64 kMostIssuedBytes = 3 * kMiB;
constexpr u32 kMostIssued = 64;

}  // namespace

void Elevator::add(QueuedCommand& entry) {
  ++arrivals_;
  entry.arrival = arrivals_;
  by_arrival_.emplace(entry.arrival, by_offset_.emplace(entry.offset, &entry));
  bytes_ += entry.length;
}

Elevator::ByOffset::iterator Elevator::start_of_oldest_run() {
  auto first = by_arrival_.begin()->second;
  const MemberOffset oldest = first->first;
  for (; first != by_offset_.begin(); --first) {
    const QueuedCommand& before = *std::prev(first)->second;
    if (before.offset + before.length + kLongestSkip < first->first ||
        before.offset + kLongestRun / 2 < oldest) {
      break;
    }
  }
  return first;
}

Elevator::QueuedCommand* Elevator::take() {
  if (by_offset_.empty() || issued_bytes_ >= kMostIssuedBytes || issued_ >= kMostIssued ||
      (issued_earlier_ > 0 && run_bytes_ >= kShortestRun)) {
    return nullptr;
  }
  auto next = by_offset_.lower_bound(head_);
  const bool near = next != by_offset_.end() && next->first <= head_ + kLongestSkip;
  const auto ahead = next;
  if (!near || (run_bytes_ >= kLongestRun && next != by_arrival_.begin()->second)) {
    next = start_of_oldest_run();
    run_bytes_ = 0;
  }
  QueuedCommand& entry = *next->second;
  entry.seeks = !near || next != ahead;
  if (entry.seeks) {
    ++run_;
    issued_earlier_ = issued_;
  }
  by_arrival_.erase(entry.arrival);
  by_offset_.erase(next);
  entry.run = run_;
  head_ = entry.offset + entry.length;
  run_bytes_ += entry.length;
  issued_bytes_ += entry.length;
  ++issued_;
  return &entry;
}

void Elevator::finish(const QueuedCommand& entry) {
  bytes_ -= entry.length;
  issued_bytes_ -= entry.length;
  --issued_;
  if (entry.run != run_) --issued_earlier_;
}

}  // namespace weft
