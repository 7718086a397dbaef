#include "lib/jobs/monitor.h"

#include <algorithm>
#include <cmath>

#include "lib/array/state/health.h"
#include "lib/base/text.h"

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kQuietTime = 10s;      // Between events that could otherwise come in floods.
constexpr double kLongestForecast = 1e9;  // In seconds.

bool has_spare_left(const State& state) {
  const Sparing& sparing = state.shapes.back().target.sparing;
  return sparing.empty() || std::ranges::count(sparing, std::optional<Slot>()) > 0;
}

}  // namespace

Monitor::Monitor(Volume& volume)
    : volume_(volume),
      members_(volume.members()),
      spares_left_(has_spare_left(members_.state())),
      lost_bytes_(members_.state().lost.total()) {}

void Monitor::announce_news() {
  const Instant time = now();
  const bool serving = members_.mode() == (volume_.read_only() ? Mode::kReadOnly : Mode::kWritable);
  if (!serving) announce_suspension();
  // A full file system lets the array open, and then suspends it again.
  if (suspended_ && serving && time >= troubled_at_ + 2s) {
    suspended_ = false;
    volume_.events().announce("resumed", "the array is serving again");
  }

  const u64 lost = members_.state().lost.total();
  lost_bytes_ = std::min(lost_bytes_, lost);
  if (lost > lost_bytes_ && time >= lost_told_at_ + kQuietTime) {
    volume_.events().announce("blocks-lost",
                              fmt::format("{} cannot be read; 'weft status {}' lists where",
                                          format_size(lost), members_.state().name));
    lost_bytes_ = lost;
    lost_told_at_ = time;
  }
  if (time >= repairs_told_at_ + kQuietTime) announce_repairs();
  announce_members();
}

void Monitor::announce_repairs() {
  for (const auto& [id, record] : members_.state().members) {
    const u64 repaired = volume_.damage().faults(id).repaired_blocks;
    const u64 news = repaired - std::exchange(repaired_blocks_[id], repaired);
    if (news == 0) continue;
    volume_.events().announce(
        "blocks-repaired", fmt::format("repaired {} damaged block{}", news, news == 1 ? "" : "s"),
        id);
    repairs_told_at_ = now();
  }
}

void Monitor::announce_members() {
  const bool had_spares = spares_left_;
  spares_left_ = has_spare_left(members_.state());
  if (had_spares && !spares_left_) {
    volume_.events().announce("spares-used-up",
                              "no spare space is left; replace the missing members",
                              member_being_restored(members_.state()));
  }
  for (const auto& [id, held] : members_.state().members) {
    const Member* member = members_.live(id);
    if (member == nullptr || !member->slow) {
      slow_.erase(id);
    } else if (slow_.insert(id).second) {
      volume_.events().announce("member-slow",
                                "it answers far later than the others, so reads go round it", id);
    }
  }
}

void Monitor::measure(const std::optional<JobReport>& job, u64 work_bytes) {
  const double seconds = std::chrono::duration<double>(now() - measured_at_).count();
  if (job && done_bytes_ && job->done_bytes >= *done_bytes_) {
    if (seconds < 0.9) return;
    const auto smooth = [seconds](double& rate, u64 bytes) {
      const double latest = static_cast<double>(bytes) / seconds;
      rate = rate == 0 ? latest : rate + (latest - rate) / 4;
    };
    smooth(progress_rate_, job->done_bytes - *done_bytes_);
    smooth(work_rate_, work_bytes - work_bytes_);
  } else {
    progress_rate_ = work_rate_ = 0;
  }
  work_bytes_ = work_bytes;
  done_bytes_ = job ? std::optional(job->done_bytes) : std::nullopt;
  measured_at_ = now();
}

void Monitor::add_pace(JobReport& job) const {
  job.bytes_per_second = work_rate_;
  const auto left =
      static_cast<double>(job.total_bytes - std::min(job.done_bytes, job.total_bytes));
  if (left >= progress_rate_ * kLongestForecast) return;
  job.time_left = std::chrono::seconds(std::llround(std::ceil(left / progress_rate_)));
}

void Monitor::announce_suspension() {
  troubled_at_ = now();
  if (suspended_) return;
  suspended_ = true;
  volume_.events().announce("suspended", members_.suspension().message);
}

void Monitor::announce_start(JobKind kind, std::optional<MemberId> member) {
  volume_.events().announce("job-started", fmt::format("{} started", name_of(kind)), member);
}

void Monitor::announce_end(const JobOutcome& outcome, std::optional<MemberId> member) {
  if (member && !members_.state().members.contains(*member)) member.reset();
  if (!outcome.failure.empty()) {
    volume_.events().announce(
        "job-failed", fmt::format("{}: {}", name_of(outcome.kind), outcome.failure), member);
    return;
  }
  volume_.events().announce(
      "job-done",
      fmt::format("{} done: {} blocks damaged, {} repaired, {} lost", name_of(outcome.kind),
                  outcome.damaged_blocks, outcome.repaired_blocks, outcome.lost_blocks),
      member);
}

}  // namespace weft
