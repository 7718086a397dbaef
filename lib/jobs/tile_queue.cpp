#include "lib/jobs/tile_queue.h"

#include <algorithm>
#include <numeric>

#include "lib/jobs/balancer.h"

namespace weft {
namespace {

constexpr u64 kShortestTile = 2 * kMiB;  // A disk reads through shorter ones in any case.
constexpr u64 kLongestTileRun = 16 * kMiB;
constexpr size_t kMostRuns = 1024;
// These two are in runs of backlog. A member with twice the usual work waiting is kept busy, and is
// spared what another can read, by the first. The oldest run is preferred by the second.
constexpr double kWaitingWeight = 2;
constexpr double kAgeWeight = 2;

}  // namespace

TileQueue::Claim::Claim(TileQueue& queue, const Run& run)
    : queue_(queue), avoided_(run.avoided), sources_(run.sources), targets_(run.targets) {
  for (const MemberId id : sources_) ++queue_.claimed_[id.value];
  for (const MemberId id : targets_) ++queue_.claimed_[id.value];
}

TileQueue::Claim::~Claim() {
  release(sources_);
  release(targets_);
}

void TileQueue::Claim::release(std::vector<MemberId>& ids) {
  for (const MemberId id : std::exchange(ids, {})) --queue_.claimed_[id.value];
}

bool TileQueue::pays(const Membership& members, const Shape& shape) {
  const auto fills_spare = [&](const std::optional<Slot>& slot) {
    return slot && !shape.current.spares(*slot);
  };
  return members.rotating() && shape.layout().spec().tile * shape.geometry.strip >= kShortestTile &&
         std::ranges::any_of(shape.target.sparing, fills_spare);
}

TileQueue::TileQueue(const Membership& members, const Shape& shape, u64 most_stripes,
                     u64 table_pages)
    : members_(members), shape_(shape) {
  const LayoutSpec& spec = shape.layout().spec();
  const u64 most = std::max<u64>(std::min(most_stripes, kLongestTileRun / shape.geometry.strip), 1);
  run_stripes_ = divide_up(spec.tile, divide_up(spec.tile, most));
  const u64 stripe_blocks = shape.geometry.strip_blocks() * spec.width;
  window_ = std::max(table_pages * kLeafEntries / stripe_blocks,
                     2 * run_stripes_ * shape.layout().tile_stride());
}

void TileQueue::add(Stripe stripe, const StripeMap& map) {
  const u64 stride = shape_.layout().tile_stride();
  const u64 row = stripe.value / stride % shape_.layout().spec().tile;
  Waiting& run = runs_[stripe - row % run_stripes_ * stride];
  if (run.stripes.empty()) {
    for (u32 strip = 0; strip < map.size(); ++strip) {
      const StripLocation& current = map[strip][kCurrent];
      if (current.live() && current.in_sync()) run.sources.emplace_back(strip, current.id);
      for (const StripLocation& location : map[strip]) {
        if (location.live() && !location.in_sync()) run.targets.push_back(location.id);
      }
    }
    const auto missing = static_cast<u32>(map.size() - run.sources.size());
    const u32 tolerance = shape_.code().tolerance();
    run.spare_sources = missing == 0 ? 0 : tolerance - std::min(missing, tolerance);
  }
  run.stripes.push_back(stripe);
  for (const auto& [strip, id] : run.sources) ++waiting_[id.value];
  for (const MemberId id : run.targets) ++waiting_[id.value];
}

bool TileQueue::is_full(Stripe next) const {
  return !runs_.empty() && (runs_.size() > kMostRuns || next >= runs_.begin()->first + window_);
}

Stripe TileQueue::first_or(Stripe next) const {
  return runs_.empty() ? next : std::min(next, runs_.begin()->first);
}

std::vector<TileQueue::MemberLoad> TileQueue::member_loads() const {
  std::vector<MemberLoad> loads(kMaxMemberIds);
  const auto run_bytes = static_cast<double>(run_stripes_ * shape_.geometry.strip);
  const double usual = static_cast<double>(std::reduce(waiting_.begin(), waiting_.end())) /
                       static_cast<double>(members_.open_ids().size());
  for (const MemberId id : members_.open_ids()) {
    const Member& member = *members_.member(id);
    const u64 bytes = member.channel.job_backlog() + claimed_[id.value] * shape_.geometry.strip;
    MemberLoad& load = loads[id.value];
    load.backlog = static_cast<double>(bytes) / run_bytes;
    load.waiting = kWaitingWeight * static_cast<double>(waiting_[id.value]) / usual;
    load.as_source = (1 + load.backlog + load.waiting) * read_cost(shape_, id, member);
  }
  return loads;
}

// Leaves the sources that are not to be read at the end.
double TileQueue::cost_of(Waiting& run, const std::vector<MemberLoad>& loads) {
  std::ranges::sort(run.sources, {}, [&](const auto& source) {
    return std::pair(loads[source.second.value].as_source, source.first);
  });
  double sum = 0;
  const auto count = [&](MemberId id) {
    const MemberLoad& load = loads[id.value];
    // Squared, since the run holds its memory until its busiest member is done.
    sum += load.backlog * load.backlog - 2 * load.waiting;
  };
  const size_t read = run.sources.size() - run.spare_sources;
  for (size_t i = 0; i < read; ++i) count(run.sources[i].second);
  for (const MemberId id : run.targets) count(id);
  return sum / static_cast<double>(read + run.targets.size());
}

TileQueue::Run TileQueue::take() {
  const std::vector<MemberLoad> loads = member_loads();
  auto best = runs_.begin();
  double least = 0;
  for (auto each = runs_.begin(); each != runs_.end(); ++each) {
    const double lateness =
        static_cast<double>(each->first - runs_.begin()->first) / static_cast<double>(window_);
    const double cost = cost_of(each->second, loads) + kAgeWeight * lateness;
    if (each != runs_.begin() && cost >= least) continue;
    best = each;
    least = cost;
  }

  Waiting chosen = std::move(runs_.extract(best).mapped());
  Run run{.stripes = std::move(chosen.stripes), .targets = std::move(chosen.targets)};
  for (const auto& [strip, id] : chosen.sources) {
    waiting_[id.value] -= run.stripes.size();
    if (run.sources.size() + chosen.spare_sources < chosen.sources.size()) {
      run.sources.push_back(id);
    } else {
      run.avoided.set(strip);
    }
  }
  for (const MemberId id : run.targets) waiting_[id.value] -= run.stripes.size();
  return run;
}

}  // namespace weft
