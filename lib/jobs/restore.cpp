// Rebuild, replace and catch-up are one job: each leaves some locations unsettled, and this fills
// them.
//
// 1. A location's entries say which of its blocks are done, so the job may take stripes in any
// order,
//    clients' writes count as progress, and the saved cursor only saves looking again.
// 2. No stripe stops it. A block that cannot be computed gets an entry that says so, and its stripe
//    is noted as unrepaired; so is one that could not be given its entries yet.
// 3. Before the locations are settled, it looks at the unrepaired stripes again, until each has its
//    entries and the sources that are about to go have had time to recover from read errors.
// 4. A catch-up is for one member, and ends by itself. It leaves the targets to the rebuild.
#include <algorithm>
#include <map>
#include <numeric>

#include "lib/array/state/health.h"
#include "lib/array/stripe/stripe_io.h"
#include "lib/jobs/job.h"

namespace weft {
namespace {

constexpr u64 kStripesPerLook = 64;  // Between attempts to skip ahead.

bool is_reliable(const StripLocation& location) { return location.live() && !location.unsettled(); }
bool is_fillable(const StripLocation& location) { return location.live() && location.unsettled(); }

// Where the code leaves a choice of survivors, spares those that have done the most.
class Balancer {
 public:
  explicit Balancer(const Shape& shape) : shape_(shape) {}

  // The strips not to read. Strips of one tile get one answer, which keeps the reads sequential.
  Bits choose(const StripeMap& map) {
    std::vector<u32> sources;
    u64 key = 0;
    for (u32 strip = 0; strip < map.size(); ++strip) {
      if (is_reliable(map[strip][0])) sources.push_back(strip);
      for (const StripLocation& location : map[strip])
        load_[location.id.value] += is_fillable(location) ? 1 : 0;
      key = key * 1021 + map[strip][0].id.value;
    }
    const u32 missing = static_cast<u32>(map.size() - sources.size());
    const u32 tolerance = shape_.code().tolerance();
    if (missing == 0) return {};

    if (choices_.size() > 4096) choices_.clear();
    auto& [uses_left, avoided] = choices_[key];
    if (uses_left == 0) {
      uses_left = shape_.layout().spec().tile;
      std::ranges::sort(sources, std::greater(), [&](u32 strip) {
        return std::pair(cost(map[strip][0]), -static_cast<int>(strip));
      });
      avoided.clear();
      for (u32 i = 0; missing + i < tolerance; ++i) avoided.set(sources[i]);
      for (const u32 strip : sources)
        load_[map[strip][0].id.value] += avoided.test(strip) ? 0 : uses_left;
    }
    --uses_left;
    return avoided;
  }

 private:
  [[nodiscard]] double cost(const StripLocation& location) const {
    const std::vector<double>& costs = shape_.layout().spec().read_costs;
    const double each =
        costs.empty() ? 1 : costs[shape_.current.slot_of(location.id).value_or(Slot()).value];
    return static_cast<double>(load_[location.id.value] + 1) * each *
           (location.member->slow ? 1e9 : 1);
  }

  const Shape& shape_;
  std::vector<u64> load_ = std::vector<u64>(kMaxMemberIds);  // Strips read or written.
  std::map<u64, std::pair<u32, Bits>> choices_;
};

class Restore {
 public:
  // With `behind`, it catches that member up. Otherwise it fills the targets.
  Restore(Job& job, std::optional<MemberId> behind)
      : job_(job), state_(job.members.state), behind_(behind), setbacks_(state_.setbacks) {
    if (behind) missed_from_ = state_.members.at(*behind).behind.value_or(Sequence());
  }

  Task<Status> run(std::function<void(Sequence)> finish);

 private:
  [[nodiscard]] RestoreProgress& saved() const {
    return behind_ ? state_.members.at(*behind_).caught_up : state_.restored;
  }
  [[nodiscard]] bool settles(const StripLocation& location) const {
    return is_fillable(location) && (!behind_ || location.id == *behind_);
  }
  // Whether a strip's current location still works, and is about to be let go.
  [[nodiscard]] bool leaves(const std::array<StripLocation, 2>& strip) const {
    return !behind_ && strip[0].live() && strip[1].live();
  }
  [[nodiscard]] bool is_at_stake(const StripeMap& map, const StripLocation& location) const;
  [[nodiscard]] bool needs_restoring(const StripeIo& io, const Shape& shape, u32 lane) const;
  Task<Result<u64>> restore_stripe(u32 index, Stripe stripe, Balancer& balancer);
  Task<Status> save(RestoreProgress progress);
  Task<Status> run_pass(const Shape& shape, Blocks blocks, RestoreProgress& progress,
                        Balancer& balancer);
  Task<Status> revisit();

  Job& job_;
  State& state_;
  std::optional<MemberId> behind_;
  Sequence missed_from_;  // Changes up to this sequence number are missing nowhere.
  u64 setbacks_;
  bool revisiting_ = false;
  RangeSet again_;  // What wants another visit.
  RetryTimer retries_;
};

// Whether a location may lack something here: the lane has changed since it was complete.
bool Restore::needs_restoring(const StripeIo& io, const Shape& shape, u32 lane) const {
  const Code& code = shape.code();
  Sequence newest;
  Sequence complete_to(kMaxSequence);
  for (u32 position = 0; position < code.positions(); ++position) {
    for (const u32 which : {0U, 1U}) {
      const StripLocation& location = io.map()[position / code.elements()].at(which);
      if (!location.live()) continue;
      const BlockEntry& entry = io.entry(position, lane, which);
      newest = std::max(newest, entry.sequence);
      if (!settles(location) || !io.lacks(position, lane, which)) continue;
      // A target that was never filled is the rebuild's work, unless a write has passed it by.
      if (behind_ && which == 1 && entry.sequence < shape.since) {
        complete_to = std::min(complete_to, missed_from_);
        continue;
      }
      if (entry.checksum == Checksum::lost() || !job_.members.whole()) return true;
      complete_to = std::min(complete_to, location.complete_to);
    }
  }
  return newest > complete_to;
}

// Settling ends the use of the locations that leave, and of old entries that the other locations
// may yet show to be current. So read errors on these get time to pass.
bool Restore::is_at_stake(const StripeMap& map, const StripLocation& location) const {
  return std::ranges::any_of(map, [&](const auto& strip) {
    const auto has_old_entries = [this](const StripLocation& each) {
      return settles(each) && each.intact != Sequence();
    };
    return (&location == strip.data() && leaves(strip)) ||
           std::ranges::any_of(strip, has_old_entries);
  });
}

Task<Result<u64>> Restore::restore_stripe(u32 index, Stripe stripe, Balancer& balancer) {
  const Result<StripeLock> lock = co_await job_.volume.lock_stripe(index, stripe, Access::kJobRead);
  if (!lock) co_return lock.error();
  if (!job_.current()) co_return u64{0};
  const Shape& shape = *lock->shape;
  StripeIo io(job_.volume, *lock);
  const auto is_moving = [this](const auto& strip) { return leaves(strip); };
  const bool last_chance = revisiting_ && std::ranges::any_of(io.map(), is_moving);
  co_await io.load_entries();
  if (last_chance) co_await io.verify_all(false);
  bool any = false;
  for (u32 lane = 0; lane < shape.geometry.lanes(); ++lane) {
    if (!needs_restoring(io, shape, lane) && !(last_chance && io.damaged_blocks() > 0)) continue;
    io.restore(lane);
    any = true;
  }
  if (!any) co_return u64{0};
  // The fewest bytes come from reading a little of every survivor.
  if (job_.volume.settings().objective != Objective::kBytes || shape.code().elements() == 1) {
    for (const u32 strip : balancer.choose(io.map())) io.avoid(strip);
  }
  WEFT_CO_TRY(co_await io.run());
  const LocationFilter at_stake = [&](const StripLocation& location) {
    return is_at_stake(io.map(), location);
  };
  Failures failing = io.failing(io.incomplete_lanes(), at_stake);
  bool waited = failing.empty();
  if (revisiting_)
    waited = co_await retries_.is_exhausted(job_.members, lock->blocks.first, std::move(failing));
  const LocationFilter required = [&](const StripLocation& location) {
    return waited && settles(location);
  };
  const Status stored = co_await io.put(required);
  if (!stored && stored.error().code != Errc::kBusy) co_return stored.error();
  const u64 lost = io.list_losses();
  if (revisiting_) {
    if (!stored || !waited) again_.add(range_of(lock->blocks));
  } else {
    job_.findings.damaged_blocks += io.damaged_blocks();
    job_.findings.lost_blocks += lost;
  }
  job_.findings.repaired_blocks += io.repaired_blocks();
  co_return io.stored_blocks() * kBlockSize;
}

// What was done stays done when another member comes or goes. If one with targets on it comes back,
// admit() sets the progress back to what that member had saved.
Task<Status> Restore::save(RestoreProgress progress) {
  const std::function<void(Sequence)> record = [&](Sequence) {
    if (!job_.same_activation()) return;
    if (behind_ ? job_.current() : state_.setbacks == setbacks_) saved() = progress;
  };
  co_return co_await job_.volume.save(record);
}

// One level of one shape, from the cursor on.
Task<Status> Restore::run_pass(const Shape& shape, Blocks blocks, RestoreProgress& progress,
                               Balancer& balancer) {
  if (job_.interrupted()) co_return job_.status();
  const Stripe end = blocks.empty() ? Stripe(0) : shape.stripe_from(blocks.end);
  const ScanFilter filter = ScanFilter::set_after(missed_from_);
  const u64 memory = shape.geometry.data_blocks() * kBlockSize + shape.geometry.strip;

  Stripe next = std::max(progress.cursor, shape.stripe_of(blocks.first));
  while (next < end && !job_.interrupted()) {
    const u64 deferrals = job_.members.deferrals();
    const ArrayBlock from = shape.start_of(next);
    next = co_await job_.skip_ahead(shape, next, end, filter);
    if (revisiting_ && job_.members.deferrals() != deferrals)
      again_.add(range_of({from, shape.start_of(next)}));
    for (const Stripe last = std::min(end, next + kStripesPerLook);
         next < last && !job_.interrupted(); ++next) {
      u32 missing = 0;
      u32 fillable = 0;
      for (const auto& strip : job_.members.map(shape, next)) {
        missing += is_reliable(strip[0]) ? 0 : 1;
        fillable += (settles(strip[0]) ? 1 : 0) + (settles(strip[1]) ? 1 : 0);
      }
      if (fillable == 0 || std::max(missing, 1U) < progress.level) continue;
      // Most of what a catch-up looks at has not changed, so it pays only for what it stores.
      co_await job_.launch(next, behind_ ? 0 : fillable * shape.geometry.strip, memory,
                           restore_stripe(progress.shape, next, balancer));
      if (revisiting_) continue;
      progress.cursor = job_.done_before(next);
      job_.restored = progress;
      if (job_.time_to_save()) (void)co_await save(progress);  // A suspension interrupts.
    }
  }
  const Status status = co_await job_.join();
  progress.cursor = job_.done_before(next);
  co_return status;
}

Task<Status> Restore::revisit() {
  revisiting_ = true;
  for (RangeSet ranges = state_.unrepaired; !ranges.empty(); ranges = std::exchange(again_, {})) {
    for (u32 index = 0; index < state_.shapes.size(); ++index) {
      const Shape shape = state_.shapes[index];
      Balancer balancer(shape);
      for (const Range& range : ranges.ranges()) {
        WEFT_CO_TRY(job_.status());
        RestoreProgress progress{.shape = index, .level = 1};
        const Blocks blocks = blocks_touching(range).within(state_.blocks_in(index));
        WEFT_CO_TRY(co_await run_pass(shape, blocks, progress, balancer));
      }
    }
    if (!again_.empty()) co_await job_.nap(std::chrono::seconds(1));
  }
  co_return job_.status();
}

Task<Status> Restore::run(std::function<void(Sequence)> finish) {
  RestoreProgress progress = saved();
  for (u32 index = progress.shape; index < state_.shapes.size(); ++index) {
    const Shape shape = state_.shapes[index];  // The state's may change under it.
    if (index != progress.shape || progress.level == 0)
      progress = {index, behind_ ? 1 : std::max(worst_loss(state_, shape), 1U)};
    Balancer balancer(shape);
    for (;; progress = {index, progress.level - 1}) {
      const Status status = co_await run_pass(shape, state_.blocks_in(index), progress, balancer);
      if (!status) {
        (void)co_await save(progress);  // Else it is only repeated.
        co_return status;
      }
      if (progress.level == 1) break;
    }
  }
  // With the tables saved first, clients wait only for the labels.
  WEFT_CO_TRY(co_await save(progress));
  WEFT_CO_TRY(co_await revisit());
  bool done = false;
  const std::function<void(Sequence)> settle = [&](Sequence sequence) {
    done = job_.current();
    if (done) finish(sequence);
  };
  WEFT_CO_TRY(co_await job_.volume.reconfigure(settle));
  co_return done ? Status() : job_.status();
}

void make_whole(State& state, MemberId id) {
  MemberRecord& member = state.members.at(id);
  member.behind.reset();
  member.caught_up = {};
  if (!state.has_spared_slot(id)) member.intact.reset();
}

}  // namespace

Task<Status> run_catch_up(Job& job, MemberId id, std::function<void(Sequence)> settled) {
  const std::function<void(Sequence)> finish = [&](Sequence sequence) {
    make_whole(job.members.state, id);
    settled(sequence);
  };
  Restore restore(job, id);
  co_return co_await restore.run(finish);
}

Task<Status> run_restore(Job& job, std::function<void(Sequence)> settled) {
  State& state = job.members.state;
  const std::function<void(Sequence)> finish = [&](Sequence sequence) {
    WEFT_CHECK(!next_to_catch_up(state));
    for (Shape& shape : state.shapes) shape.current = shape.target;
    state.moved = sequence;
    state.set_back_restore();
    for (const auto& [id, member] : state.members) {
      if (member.presence == Presence::kIn) make_whole(state, id);
    }
    settled(sequence);
  };
  Restore restore(job, std::nullopt);
  co_return co_await restore.run(finish);
}

}  // namespace weft
