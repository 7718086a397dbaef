#include "tools/bench/shelf/drive_model.h"

#include <algorithm>
#include <utility>

#include "tools/bench/shelf/mechanics.h"

namespace weft {
namespace {

constexpr size_t kCachedExtents = 256;
constexpr u64 kLongestExtent = 4 * kMiB;
constexpr size_t kReadSegments = 32;
constexpr u64 kLongestSegment = 8 * kMiB;

}  // namespace

DriveModel::Ticket DriveModel::submit(const DriveCommand& command, Duration now) {
  run_until(now);
  DriveWork work{command, ++tickets_, now};
  if (work.action == DriveAction::kWrite && spec_.write_cache == 0)
    work.action = DriveAction::kWriteThrough;
  if (work.action == DriveAction::kFlush) {
    flushes_.push_back(work);
  } else {
    (work.action == DriveAction::kWrite ? unadmitted_ : queue_).push_back(work);
  }
  admit_writes(now);
  answer_flushes(now);
  if (!serving_) start_next(now);
  return work.ticket;
}

std::vector<DriveModel::Ticket> DriveModel::collect(Duration now) {
  run_until(now);
  std::vector<Ticket> answered;
  for (; !answers_.empty() && answers_.front().first <= now; answers_.pop_front())
    answered.push_back(answers_.front().second);
  return answered;
}

std::optional<Duration> DriveModel::next_event() const {
  if (answers_.empty()) return serving_ ? std::optional(free_at_) : std::nullopt;
  return serving_ ? std::min(free_at_, answers_.front().first) : answers_.front().first;
}

void DriveModel::run_until(Duration now) {
  while (serving_ && free_at_ <= now) {
    const DriveWork done = *std::exchange(serving_, std::nullopt);
    if (done.action == DriveAction::kWrite) {
      cached_bytes_ -= done.end - done.first;
    } else {
      answer(done, free_at_);
    }
    admit_writes(free_at_);
    answer_flushes(free_at_);
    start_next(free_at_);
  }
}

void DriveModel::answer(const DriveWork& work, Duration time) {
  answers_.emplace_back(time + spec_.latency, work.ticket);
}

void DriveModel::admit_writes(Duration time) {
  // An extent that a flush waits for does not grow.
  const Ticket sealed = flushes_.empty() ? 0 : flushes_.back().ticket;
  while (!unadmitted_.empty() && cached_bytes_ < spec_.write_cache &&
         cached_.size() < kCachedExtents) {
    const DriveWork& write = unadmitted_.front();
    const auto joined = std::ranges::find_if(cached_, [&](const DriveWork& extent) {
      return extent.ticket > sealed && extent.first <= write.first && write.first <= extent.end &&
             write.end - extent.first <= kLongestExtent;
    });
    if (joined == cached_.end()) {
      cached_bytes_ += write.end - write.first;
      cached_.push_back(write);
    } else if (write.end > joined->end) {
      cached_bytes_ += write.end - std::exchange(joined->end, write.end);
    }
    answer(write, time);
    unadmitted_.pop_front();
  }
}

void DriveModel::answer_flushes(Duration time) {
  Ticket oldest = cached_.empty() ? ~Ticket{0} : cached_.front().ticket;
  if (serving_ && serving_->action == DriveAction::kWrite)
    oldest = std::min(oldest, serving_->ticket);
  for (; !flushes_.empty() && flushes_.front().ticket < oldest; flushes_.pop_front())
    answer(flushes_.front(), time);
}

void DriveModel::read_ahead(Duration idle) {
  if (segments_.empty() || segments_.back().end != head_) return;
  const auto passed = static_cast<u64>(1e-9 * idle.count() * spec_.rate());
  head_ = std::max(head_, std::min(last_read_ + spec_.read_ahead, head_ + passed));
  times_.read_ahead += passage_time(spec_, head_) - passage_time(spec_, segments_.back().end);
  segments_.back().end = head_;
}

u64 DriveModel::first_uncached(const DriveWork& work) const {
  u64 first = work.first;
  if (work.action != DriveAction::kRead) return first;
  for (const ReadSegment& segment : segments_) {
    if (segment.first <= first && first < segment.end) first = std::min(segment.end, work.end);
  }
  return first;
}

Duration DriveModel::distance(const DriveWork& work, Duration time) const {
  const u64 first = first_uncached(work);
  if (first == work.end) return Duration::min();
  if (!spec_.sorts_by_rotation) return seek_time(spec_, head_, first);
  return positioning_time(spec_, head_, first, time + phase_, work.action != DriveAction::kRead);
}

// The cache yields to the queue until it is half full, or a flush waits for it.
DriveModel::DriveWork DriveModel::take_next(Duration time) {
  Works* from = &queue_;
  size_t best = 0;
  Duration least = Duration::max();
  const auto consider = [&](Works& works, size_t count) {
    for (size_t i = 0; i < std::min(count, works.size()); ++i) {
      const bool starved = &works == &queue_ && i == 0 && time - works[i].arrived > spec_.patience;
      const Duration cost = starved ? Duration::min() + Duration(1) : distance(works[i], time);
      if (cost >= least) continue;
      least = cost;
      from = &works;
      best = i;
    }
  };
  consider(queue_, spec_.queue);
  if (!flushes_.empty()) {
    const Ticket flush = flushes_.front().ticket;
    consider(cached_, std::ranges::count_if(cached_, [&](auto& e) { return e.ticket < flush; }));
  } else if (queue_.empty() || cached_bytes_ > spec_.write_cache / 2 ||
             cached_.size() > kCachedExtents / 2) {
    consider(cached_, cached_.size());
  }
  const DriveWork next = from->at(best);
  from->erase(from->begin() + best);
  return next;
}

void DriveModel::start_next(Duration time) {
  if (queue_.empty() && cached_.empty()) return;
  read_ahead(time - free_at_);
  const DriveWork& work = serving_.emplace(take_next(time));
  const u64 first = first_uncached(work);
  const bool read = work.action == DriveAction::kRead;
  if (read && spec_.read_ahead > 0) note_read(work, first);
  free_at_ = time;
  if (first == work.end) return;
  const Duration positioning = positioning_time(spec_, head_, first, time + phase_, !read);
  const Duration transfer = passage_time(spec_, work.end) - passage_time(spec_, first);
  times_.positioning += positioning;
  times_.transfer += transfer;
  free_at_ += std::max(positioning + transfer, Duration());
  head_ = work.end;
}

// The medium is about to supply the read from `first` on.
void DriveModel::note_read(const DriveWork& read, u64 first) {
  if (first == read.end) {
    if (read.end > segments_.back().first && read.end <= head_) last_read_ = read.end;
    return;
  }
  last_read_ = read.end;
  if (!segments_.empty() && segments_.back().end == head_ && first >= head_ &&
      first - head_ < spec_.track) {
    const u64 kept = read.end - std::min(read.end, kLongestSegment);
    segments_.back() = {std::max(segments_.back().first, kept), read.end};
    return;
  }
  segments_.push_back({read.first, read.end});
  if (segments_.size() > kReadSegments) segments_.pop_front();
}

}  // namespace weft
