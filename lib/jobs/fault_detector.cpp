#include "lib/jobs/fault_detector.h"

#include <algorithm>

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr u64 kErrorsPerSecond = 2;
constexpr u64 kBadSectorsPerSecond = 10;
constexpr u64 kTimeoutsToFail = 3;
constexpr u64 kErrorFactor = 4;  // Times as many as is usual among the others.
constexpr u64 kPartsOfWindow = 64;
constexpr Duration kSharedAfter = 10s;

constexpr int kSlowerFactor = 8;
constexpr Duration kNamedSlowAfter = 10s;
constexpr Duration kSpeedLife = 10s;  // An older measurement says nothing of a peer now.
constexpr int kIdleRecovery = 10;     // An idle member is forgiven this much more slowly.

// The median of `sorted` without one value that equals `own`; the higher, if there are two.
template <typename T>
std::optional<T> median_of_others(const std::vector<T>& sorted, T own) {
  if (sorted.size() < 2) return std::nullopt;
  const size_t middle = (sorted.size() - 1) / 2;
  return own <= sorted[middle] ? sorted[middle + 1] : sorted[middle];
}

}  // namespace

Diagnosis FaultDetector::judge(const std::vector<Observation>& observations, Duration elapsed,
                               const Settings& settings) {
  std::map<MemberId, FaultHistory> before = std::exchange(histories_, {});
  for (const Observation& seen : observations) {
    const auto known = before.find(seen.id);
    const bool same = known != before.end() && known->second.uuid == seen.uuid;
    FaultHistory& history = histories_[seen.id];
    history = same ? std::move(known->second) : FaultHistory{seen.uuid, seen.errors, seen.faults};
    add_errors(history, seen, settings);
  }
  for (const size_t direction : {0, 1}) judge_speed(observations, direction, elapsed, settings);

  Diagnosis diagnosis;
  const auto judged = std::ranges::count_if(observations, &Observation::judged);
  const auto unreadable = std::ranges::count_if(observations, &Observation::unreadable);
  diagnosis.most_unreadable = judged > 1 && 2 * unreadable > judged;
  most_unreadable_for_ = diagnosis.most_unreadable ? most_unreadable_for_ + elapsed : Duration();
  for (const Observation& seen : observations) {
    if (!seen.judged) continue;
    const auto& [reads, writes] = histories_.at(seen.id).speeds;
    const Duration slow_for = std::max(reads.slow_for, writes.slow_for);
    if (slow_for > Duration() && slow_for >= std::min(kNamedSlowAfter, settings.slow_time))
      diagnosis.slow.push_back(seen.id);
    if (slow_for > Duration() && slow_for >= settings.slow_time)
      diagnosis.failing[seen.id] = Symptom::kSlow;
    if (seen.stays_unreadable && !diagnosis.most_unreadable)
      diagnosis.failing[seen.id] = Symptom::kUnreadable;
  }
  judge_errors(observations, settings, diagnosis);
  diagnosis.shared_fault =
      most_unreadable_for_ >= kSharedAfter ||
      (errors_shared_at_ && now() < *errors_shared_at_ + settings.error_window);
  return diagnosis;
}

void FaultDetector::add_errors(FaultHistory& history, const Observation& seen,
                               const Settings& settings) {
  const u64 errors = seen.errors - std::min(seen.errors, history.errors);
  const u64 bad_sectors = seen.faults.repaired_reads - history.faults.repaired_reads;
  const u64 timeouts = seen.faults.timeouts - history.faults.timeouts;
  history.errors = seen.errors;
  history.faults = seen.faults;
  const u64 weight =
      std::max(std::min(errors, kErrorsPerSecond), std::min(bad_sectors, kBadSectorsPerSecond)) +
      timeouts * divide_up(settings.error_limit, kTimeoutsToFail);
  auto& recent = history.recent;
  if (weight > 0) {
    const Duration part = settings.error_window / static_cast<int>(kPartsOfWindow);
    if (recent.empty() || now() >= recent.back().first + part) recent.emplace_back(now(), 0);
    recent.back().second += weight;
    history.score += weight;
  }
  while (!recent.empty() && now() > recent.front().first + settings.error_window) {
    history.score -= recent.front().second;
    recent.pop_front();
  }
}

// A member that is absent is judged too, or one that times out would be taken back for ever.
void FaultDetector::judge_errors(const std::vector<Observation>& observations,
                                 const Settings& settings, Diagnosis& diagnosis) {
  if (settings.error_limit == 0) return;
  std::vector<u64> scores;
  for (const Observation& seen : observations) {
    const u64 score = histories_.at(seen.id).score;
    if (seen.judged || score >= settings.error_limit) scores.push_back(score);
  }
  std::ranges::sort(scores);
  bool shared = false;
  for (const Observation& seen : observations) {
    const u64 score = histories_.at(seen.id).score;
    if (score < settings.error_limit) continue;
    if (score >= kErrorFactor * median_of_others(scores, score).value_or(0)) {
      diagnosis.failing.try_emplace(seen.id, Symptom::kErrors);
    } else {
      shared = true;
    }
  }
  if (!shared) return;
  // Otherwise the members whose errors are the last to leave the window would stand out then.
  errors_shared_at_ = now();
  for (auto& [id, history] : histories_) {
    history.recent.clear();
    history.score = 0;
  }
}

void FaultDetector::judge_speed(const std::vector<Observation>& observations, size_t direction,
                                Duration elapsed, const Settings& settings) {
  const Instant time = now();
  std::vector<Duration> latencies;
  std::vector<Duration> service_times;
  for (const Observation& seen : observations) {
    Speed& speed = histories_.at(seen.id).speeds.at(direction);
    const CommandTimes& times = seen.times.at(direction);
    if (!seen.judged) speed = {};
    if (seen.judged && times.busy > Duration()) {
      const auto commands = static_cast<Duration::rep>(std::max<u64>(times.commands, 1));
      speed.latency = times.waited / commands;
      speed.service_time = times.busy / (commands + static_cast<Duration::rep>(times.bytes / kMiB));
      speed.measured = time;
    }
    if (speed.measured + kSpeedLife < time) continue;
    latencies.push_back(speed.latency);
    service_times.push_back(speed.service_time);
  }
  std::ranges::sort(latencies);
  std::ranges::sort(service_times);
  for (const Observation& seen : observations) {
    Speed& speed = histories_.at(seen.id).speeds.at(direction);
    Duration change = -elapsed / kIdleRecovery;
    if (speed.measured == time && latencies.size() > 1) {
      const auto is_outlier = [](const std::vector<Duration>& all, Duration own) {
        return own > kSlowerFactor * median_of_others(all, own).value_or(own);
      };
      const bool slow = speed.latency > settings.slow_limit &&
                        is_outlier(latencies, speed.latency) &&
                        is_outlier(service_times, speed.service_time);
      change = slow ? elapsed : -elapsed;
    }
    speed.slow_for = std::clamp(speed.slow_for + change, Duration(), settings.slow_time + elapsed);
    if (settings.slow_limit == Duration()) speed.slow_for = {};
  }
}

}  // namespace weft
