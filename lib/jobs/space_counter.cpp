#include "lib/jobs/space_counter.h"

#include <algorithm>
#include <numeric>

#include "lib/base/random.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestWait = 1s;
constexpr Duration kCheapCount = 250ms;
constexpr int kRestPerCount = 20;  // Longer counts take one part in so many of the time.

// One call looks at a few thousand stripes or extents, and passes over free space at no cost.
constexpr u32 kExtentsPerCall = 4096;
constexpr u64 kCallsPerCount = 32;
constexpr u64 kCheapCall = 64 * kMiB;  // One that finds less, and ends a region, is not charged.
constexpr u64 kSamplesPerRegion = 16;
constexpr u64 kSampleSize = 256 * kKiB;

// It gives way to clients after each of these steps that took as long as a seek.
constexpr u32 kExtentsPerStep = 16;
constexpr Duration kSlowStep = 5ms;

}  // namespace

SpaceCounter::SpaceCounter(ArrayDevice& device) : device_(device) {
  device.on_change = [this](Range range) {
    if (changed_.all() || size_ == 0) return;
    const u64 end = std::min(divide_up(range.offset + range.length, region_size()), kRegions);
    for (u64 region = range.offset / region_size(); region < end; ++region) changed_.set(region);
  };
}

u64 SpaceCounter::region_size() const { return round_up(divide_up(size_, kRegions), kBlockSize); }

Task<> SpaceCounter::refresh() {
  const Instant deadline = now() + kLongestWait;
  const bool stale = changed_.any() || size_ != device_.size();
  if (stale && counting_.running() == 0 && now() >= rest_until_ && !stopping_)
    counting_.spawn(count());
  while (counting_.running() > 0 && now() < deadline) co_await counted_.wait_until(deadline);
}

Task<> SpaceCounter::stop() {
  stopping_ = true;
  stop_asked_.notify_all();
  co_await counting_.join();
}

Task<> SpaceCounter::count() {
  const Instant began = now();
  if (std::exchange(size_, device_.size()) != device_.size()) changed_.set();
  calls_left_ = kCallsPerCount;
  bool complete = true;
  for (size_t region = 0; region < kRegions && complete; ++region) {
    if (!changed_.test(region)) continue;
    changed_.reset(region);
    const u64 offset = std::min(region * region_size(), size_);
    const Range range{offset, std::min(region_size(), size_ - offset)};
    const Result<u64> bytes = co_await count_region(range);
    complete = bytes.ok();
    if (complete) counts_.at(region) = *bytes;
    if (!complete) changed_.set(region);
  }
  if (complete) used_ = std::accumulate(counts_.begin(), counts_.end(), u64{0});
  if (const Duration took = now() - began; took > kCheapCount)
    rest_until_ = now() + std::min<Duration>(kRestPerCount * (took - kCheapCount), 10min);
  counted_.notify_all();
}

// One call's worth.
Task<Result<std::pair<u64, u64>>> SpaceCounter::allocated_and_covered(Range range) {
  const auto requests = [this] { return device_.traffic().reads + device_.traffic().writes; };
  u64 allocated = 0;
  u64 covered = 0;
  for (u32 seen = 0; seen < kExtentsPerCall && covered < range.length && !stopping_;
       seen += kExtentsPerStep) {
    const Instant began = now();
    const u64 before = requests();
    const Result<std::vector<Extent>> extents = co_await device_.extents(
        ArrayOffset(range.offset + covered), range.length - covered, kExtentsPerStep);
    if (!extents) co_return extents.error();
    for (const Extent& extent : *extents) {
      if (extent.allocated) allocated += extent.length;
      covered += extent.length;
    }
    if (const Duration took = now() - began;
        took >= kSlowStep && requests() != before && !stopping_)
      co_await stop_asked_.wait_for(kRestPerCount * took);
    if (extents->size() < kExtentsPerStep) break;
  }
  co_return std::pair(allocated, covered);
}

Task<Result<u64>> SpaceCounter::count_region(Range rest) {
  u64 allocated = 0;
  while (rest.length > 0) {
    if (stopping_) co_return fail(Errc::kShutdown, "the array is stopping");
    if (calls_left_ == 0 && rest.length > kCheapCall) {
      const Result<u64> estimate = co_await sample(rest);
      if (!estimate) co_return estimate;
      co_return allocated + *estimate;
    }
    const Result<std::pair<u64, u64>> found = co_await allocated_and_covered(rest);
    if (!found) co_return found.error();
    allocated += found->first;
    rest = {rest.offset + found->second, rest.length - found->second};
    if (calls_left_ > 0 && (rest.length > 0 || found->first > kCheapCall)) --calls_left_;
  }
  co_return allocated;
}

// The same places each time, so that the figure moves only when the data does.
Task<Result<u64>> SpaceCounter::sample(Range range) {
  Random random(range.offset);
  const u64 part = round_down(range.length / kSamplesPerRegion, kBlockSize);
  u64 allocated = 0;
  u64 covered = 0;
  for (u64 i = 0; i < kSamplesPerRegion && !stopping_; ++i) {
    const u64 offset = round_down(random.below(part - kSampleSize), kBlockSize);
    const Range some{range.offset + i * part + offset, kSampleSize};
    const Result<std::pair<u64, u64>> found = co_await allocated_and_covered(some);
    if (!found) co_return found.error();
    allocated += found->first;
    covered += found->second;
  }
  co_return covered == 0 ? 0 : range.length / kBlockSize* allocated / covered* kBlockSize;
}

}  // namespace weft
