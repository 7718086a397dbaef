// Rebuild, replace and catch-up are one job: each leaves some sites unsettled, and this fills them.
//
// A site's entries say which of its blocks are done, so the job may take stripes in any order,
// clients' writes count as progress, and the saved cursor only saves looking again.
#include <algorithm>
#include <map>
#include <numeric>

#include "lib/array/health.h"
#include "lib/array/stripe_io.h"
#include "lib/jobs/job.h"

namespace weft {
namespace {

constexpr u64 kStripesPerLook = 64;  // Between attempts to skip ahead.

bool is_reliable(const Site& site) { return site.live() && !site.unsettled(); }
bool is_fillable(const Site& site) { return site.live() && site.unsettled(); }

// Where the code leaves a choice of survivors, spares those that have done the most.
class Balancer {
 public:
  explicit Balancer(const Shape& shape) : shape_(shape) {}

  // The strips not to read. Strips of one tile get one answer, which keeps the reads sequential.
  Bits choose(const Sites& sites) {
    std::vector<u32> sources;
    u64 key = 0;
    for (u32 strip = 0; strip < sites.size(); ++strip) {
      if (is_reliable(sites[strip][0])) sources.push_back(strip);
      for (const Site& site : sites[strip]) load_[site.seat.value] += is_fillable(site) ? 1 : 0;
      key = key * 1021 + sites[strip][0].seat.value;
    }
    const u32 missing = static_cast<u32>(sites.size() - sources.size());
    const u32 tolerance = shape_.code().tolerance();
    if (missing == 0) return {};

    if (choices_.size() > 4096) choices_.clear();
    auto& [uses_left, avoided] = choices_[key];
    if (uses_left == 0) {
      uses_left = shape_.layout().spec().tile;
      std::ranges::sort(sources, std::greater(), [&](u32 strip) {
        return std::pair(cost(sites[strip][0]), -static_cast<int>(strip));
      });
      avoided.clear();
      for (u32 i = 0; missing + i < tolerance; ++i) avoided.set(sources[i]);
      for (const u32 strip : sources)
        load_[sites[strip][0].seat.value] += avoided.test(strip) ? 0 : uses_left;
    }
    --uses_left;
    return avoided;
  }

 private:
  [[nodiscard]] double cost(const Site& site) const {
    const std::vector<double>& costs = shape_.layout().spec().read_costs;
    const double each =
        costs.empty() ? 1 : costs[shape_.current.slot_of(site.seat).value_or(Slot()).value];
    return static_cast<double>(load_[site.seat.value] + 1) * each * (site.member->slow ? 1e9 : 1);
  }

  const Shape& shape_;
  std::vector<u64> load_ = std::vector<u64>(kMaxSeats);  // Strips read or written.
  std::map<u64, std::pair<u32, Bits>> choices_;
};

// Whether a site may lack something here: the lane has changed since it was complete.
bool needs_restoring(const StripeIo& io, const Code& code, u32 lane, bool whole) {
  Stamp newest;
  Stamp complete_to(kMaxStamp);
  for (u32 position = 0; position < code.positions(); ++position) {
    for (const u32 which : {0U, 1U}) {
      const Site& site = io.sites()[position / code.elements()].at(which);
      if (!site.live()) continue;
      const BlockEntry& entry = io.entry(position, lane, which);
      newest = std::max(newest, entry.stamp);
      if (io.knows(position, lane, which)) continue;
      if (entry.sum == Sum::lost() || !whole) return true;
      complete_to = std::min(complete_to, site.complete_to);
    }
  }
  return newest > complete_to;
}

Task<Result<u64>> restore_stripe(Job& job, u32 shape, Stripe stripe, Balancer& balancer) {
  u64 bytes = 0;
  Bits incomplete;
  {
    const Result<Claim> claim = co_await job.volume.claim(shape, stripe, Access::kJobRead);
    if (!claim) co_return claim.error();
    if (!job.current()) co_return bytes;
    StripeIo io(job.volume, *claim);
    co_await io.load_entries();
    bool any = false;
    for (u32 lane = 0; lane < claim->shape->geometry.lanes(); ++lane) {
      if (!needs_restoring(io, claim->shape->code(), lane, job.members.whole())) continue;
      io.restore(lane);
      any = true;
    }
    if (!any) co_return bytes;
    // The fewest bytes come from reading a little of every survivor.
    if (job.volume.settings().objective != Objective::kBytes ||
        claim->shape->code().elements() == 1) {
      for (const u32 strip : balancer.choose(io.sites())) io.avoid(strip);
    }
    WEFT_CO_TRY(co_await io.run());
    WEFT_CO_TRY(co_await io.put());
    bytes = io.stored_blocks() * kBlockSize;
    incomplete = io.incomplete_lanes();
    job.findings.damaged_blocks += io.damaged_blocks();
    job.findings.repaired_blocks += io.repaired_blocks();
    job.findings.lost_blocks += io.list_losses();
  }
  if (incomplete.any()) WEFT_CO_TRY(co_await write_off(job, shape, stripe, incomplete));
  co_return bytes;
}

// Changes up to this stamp are missing nowhere.
Stamp complete_to(const State& state, const Shape& shape) {
  if (shape.moving() || state.damaged_table) return Stamp();
  Stamp oldest(kMaxStamp);
  for (const auto& [seat, member] : state.roster) {
    if (member.presence == Presence::kIn && member.behind)
      oldest = std::min(oldest, *member.behind);
  }
  return oldest;
}

Task<Status> save_progress(Job& job, RestoreProgress progress) {
  const std::function<void(Stamp)> record = [&](Stamp) {
    if (job.current()) job.members.state.restored = progress;
  };
  co_return co_await job.volume.save(record);
}

// One level of one shape, from the cursor on.
Task<Status> run_pass(Job& job, const Shape& shape, RestoreProgress& progress, Balancer& balancer) {
  Membership& members = job.members;
  const Blocks blocks = members.state.blocks_in(progress.shape);
  const Stripe end = blocks.empty() ? Stripe(0) : shape.stripe_from(blocks.end);
  const Interest interest = Interest::set_after(complete_to(members.state, shape));
  const bool everywhere = members.state.damaged_table && progress.level == 1;
  const u64 memory = shape.geometry.data_blocks() * kBlockSize + shape.geometry.strip;

  Stripe next = std::max(progress.cursor, shape.stripe_of(blocks.first));
  while (next < end && !job.interrupted()) {
    next = co_await job.skip_ahead(shape, next, end, interest);
    for (const Stripe last = std::min(end, next + kStripesPerLook);
         next < last && !job.interrupted(); ++next) {
      u32 missing = 0;
      u32 fillable = 0;
      for (const auto& strip : members.sites(shape, next)) {
        missing += is_reliable(strip[0]) ? 0 : 1;
        fillable += std::ranges::count_if(strip, is_fillable);
      }
      if (!everywhere && (fillable == 0 || std::max(missing, 1U) < progress.level)) continue;
      co_await job.launch(next, fillable * shape.geometry.strip, memory,
                          restore_stripe(job, progress.shape, next, balancer));
      progress.cursor = job.done_before(next);
      job.restored = progress;
      if (job.time_to_save())
        (void)co_await save_progress(job, progress);  // A suspension interrupts.
    }
  }
  const Status status = co_await job.join();
  progress.cursor = job.done_before(next);
  co_return status;
}

void settle_sites(State& state, Stamp stamp) {
  for (Shape& shape : state.shapes) {
    if (shape.moving()) state.moved = stamp;
    shape.current = shape.target;
  }
  for (auto& [seat, member] : state.roster) {
    if (member.presence == Presence::kIn) member.behind.reset();
  }
  state.damaged_table = false;
  state.restored = {};
}

}  // namespace

Task<Status> run_restore(Job& job, std::function<void(Stamp)> settled) {
  State& state = job.members.state;
  // A page that could not be read is cached as lost, and the error may have passed.
  if (state.damaged_table) job.members.pages.drop_clean();
  for (RestoreProgress progress = state.restored; progress.shape < state.shapes.size();
       progress = {.shape = progress.shape + 1}) {
    const Shape shape = state.shapes[progress.shape];  // The state's may change under it.
    Balancer balancer(shape);
    if (progress.level == 0) progress.level = std::max(worst_loss(state, shape), 1U);
    for (; progress.level > 0; --progress.level, progress.cursor = Stripe(0)) {
      const Status status = co_await run_pass(job, shape, progress, balancer);
      if (status) continue;
      if (job.current()) (void)co_await save_progress(job, progress);  // Else it is only repeated.
      co_return status;
    }
  }
  // With the tables saved first, clients wait only for the labels.
  WEFT_CO_TRY(co_await job.volume.save());
  bool done = false;
  const std::function<void(Stamp)> finish = [&](Stamp stamp) {
    if (!job.current()) return;
    settle_sites(state, stamp);
    settled(stamp);
    done = true;
  };
  WEFT_CO_TRY(co_await job.volume.reconfigure(finish));
  co_return done ? Status() : job.status();
}

}  // namespace weft
