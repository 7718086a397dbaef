#include "lib/jobs/job.h"

#include <algorithm>

namespace weft {
namespace {

using namespace std::chrono_literals;

constexpr Duration kFirstSave = 1s;
constexpr Duration kSaveEvery = 5s;
// There a checkpoint takes a fifth of a second from every member.
constexpr Duration kSaveHardDisksEvery = 30s;
constexpr int kWorkPerSave = 4;            // By time.
constexpr Duration kLongestSleep = 100ms;  // An interruption is noticed this soon.
constexpr Duration kSampleEvery = 20ms;
constexpr double kBusyShare = 0.05;
// Clients that never pause get this many parts of the time, and the job gets one.
constexpr double kClientParts = 4;
constexpr double kClientPartsIfFirst = 0.25;
constexpr u64 kBurstPerMember = 256 * kKiB;
constexpr size_t kMostStripes = 1024;

}  // namespace

void Job::begin() {
  const bool set_back = halted_ && worked_at_ >= began_ + kFirstSave;
  began_ = now();
  changes_ = members.changes();
  activations_ = members.activations();
  hurry_from_ = Instant::max();
  failure_ = {};
  halted_ = false;
  unfinished_.clear();
  restored.reset();
  scrubbed.reset();
  save_every_ = members.rotating() && !set_back ? kSaveHardDisksEvery : kFirstSave;
  save_at_ = now() + save_every_;
}

void Job::put_first(bool first) {
  first_ = first;
  members.time_share().put_jobs_first(first);
}

bool Job::interrupted() const {
  halted_ = halted_ || stopping_ || !current() || !failure_ || members.mode() != Mode::kWritable ||
            members.state().paused;
  return halted_;
}

Status Job::status() const {
  if (!failure_ || !interrupted()) return failure_;
  return Error{Errc::kInterrupted, "interrupted"};
}

Task<> Job::save_progress(Task<Status> save) {
  const Instant began = now();
  (void)co_await save;  // It fails only by a suspension, which interrupts the job.
  save_every_ = std::min(2 * save_every_, members.rotating() ? kSaveHardDisksEvery : kSaveEvery);
  save_at_ = now() + std::max(save_every_, kWorkPerSave * (now() - began));
}

Task<> Job::sleep(Duration duration) const {
  for (const Instant end = now() + duration; now() < end && !interrupted();)
    co_await sleep_for(std::min(end - now(), kLongestSleep));
}

Task<Stripe> Job::skip_ahead(const Shape& shape, Stripe from, Stripe end, ScanFilter filter) {
  co_await yield();
  const Permit gate = co_await volume.enter();
  if (interrupted()) co_return from;
  co_return co_await next_stripe(members, shape, from, end, filter);
}

Duration Job::price(u64 bytes) const {
  const u64 rate = volume.settings().job_rate;
  if (rate == 0) return {};
  return std::chrono::duration_cast<Duration>(
      std::chrono::duration<double>(static_cast<double>(bytes) / static_cast<double>(rate)));
}

// The share of the time since the last call during which clients were waiting for members.
double Job::sample_clients() {
  const Duration client_time = volume.counters().clients.total();
  const Duration busy = client_time - client_time_;
  const Duration elapsed = now() - sampled_at_;
  client_time_ = client_time;
  sampled_at_ = now();
  return static_cast<double>(busy.count()) /
         static_cast<double>(std::max(elapsed, Duration(1)).count());
}

Task<> Job::wait_turn() {
  while (!interrupted()) {
    const Instant time = now();
    if (rate_ != volume.settings().job_rate) {
      rate_ = volume.settings().job_rate;
      paid_until_ = time;
    }
    if (time >= hurry_from_) break;
    if (const Instant until = std::max(paid_until_, rest_until_.value_or(time)); until > time) {
      co_await finished_.wait_until(std::min(std::min(until, hurry_from_), time + kLongestSleep));
      continue;
    }
    // The job's own load keeps clients waiting, so a rest is the time to measure theirs.
    if (rest_until_ || (!giving_way_ && time >= sampled_at_ + kSampleEvery)) {
      client_share_ = std::min(sample_clients(), 1.0);
      giving_way_ = client_share_ > kBusyShare && !members.rotating();
      rest_until_.reset();
      burst_memory_ = 0;
      burst_began_ = time;
    }
    if (!giving_way_ || burst_memory_ < kBurstPerMember * members.open_ids().size()) break;
    co_await running_.join();
    const Duration burst = std::min<Duration>(now() - burst_began_, 1s);
    const double parts = client_share_ * (first_ ? kClientPartsIfFirst : kClientParts);
    rest_until_ = now() + std::chrono::duration_cast<Duration>(burst * parts);
    sample_clients();
  }
}

u64 Job::memory_limit() const { return volume.memory().size() * 3 / 4; }

Task<> Job::make_room(u64 stripes, u64 memory) {
  while (memory_ > 0 && (running_.running() + stripes > kMostStripes ||
                         memory_ + stripes * memory > memory_limit())) {
    co_await finished_.wait();
  }
}

Task<> Job::launch(Stripe stripe, u64 bytes, u64 memory, Task<Result<u64>> work) {
  const u64 limit = memory_limit();
  if (running_.running() >= kMostStripes || memory_ + memory > limit) {
    // Starting several together lets their transfers merge.
    while (running_.running() > kMostStripes * 7 / 8 ||
           (memory_ > 0 && memory_ + memory > limit * 7 / 8)) {
      co_await finished_.wait();
    }
  }
  co_await wait_turn();
  unfinished_.insert(stripe);
  if (interrupted()) co_return;
  // A little unused allowance carries over, so that late timers do not slow the job.
  paid_until_ = std::max(paid_until_, now() - kSampleEvery) + price(bytes);
  burst_memory_ += memory;
  memory_ += memory;
  running_.spawn(run(stripe, bytes, memory, std::move(work)));
}

Task<> Job::run(Stripe stripe, u64 bytes, u64 memory, Task<Result<u64>> work) {
  const Result<u64> done = co_await work;
  // What it concluded from a member that has since failed does not count.
  Status status = co_await members.record_failures();
  if (!done) status = done.error();
  if (status && current()) unfinished_.erase(stripe);
  failure_.merge(status);
  if (done) {
    paid_until_ += price(*done) - price(bytes);
    work_bytes += *done;
  }
  // A wait for a fault to pass must see it often, or two short ones would look like one long one.
  if (!done && done.error().code == Errc::kAgain) paid_until_ -= price(bytes);
  if (done && *done == 0) burst_memory_ -= std::min(burst_memory_, memory * 15 / 16);
  memory_ -= memory;
  worked_at_ = now();
  finished_.notify_all();
}

Task<Status> Job::join() {
  co_await running_.join();
  co_return status();
}

}  // namespace weft
