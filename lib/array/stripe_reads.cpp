// StripeIo: planning, and fetching the entries and blocks that the plans need.
#include <algorithm>

#include "lib/array/stripe_io.h"

namespace weft {

bool StripeIo::try_load(u32 position) {
  for (const u32 site : {0U, 1U}) {
    const Site& place = sites_of(position).at(site);
    for (u32 lane = first_lane_; place.live() && lane < end_lane(); ++lane) {
      const std::optional<BlockEntry> found =
          place.member->try_entry(block_at(shape_, place, position, lane));
      if (!found) return false;
      block(position, lane).entries.at(site) = *found;
    }
  }
  note_loaded(position);
  return true;
}

Task<> StripeIo::load(u32 position) {
  for (const u32 site : {0U, 1U}) {
    const Site& place = sites_of(position).at(site);
    for (u32 lane = first_lane_; place.live() && lane < end_lane(); ++lane) {
      const BlockEntry found =
          co_await place.member->entry(block_at(shape_, place, position, lane));
      block(position, lane).entries.at(site) = found;
    }
  }
  note_loaded(position);
}

void StripeIo::note_loaded(u32 position) {
  loaded_.set(position);
  for (u32 lane = first_lane_; lane < end_lane(); ++lane) {
    classify(position, lane);
    Request& asked = request(lane);
    if (restored_if_lost_.test(position) && asked.lost.test(position) &&
        !asked.unwritable.test(position)) {
      asked.repair.set(position);
    }
    surprised_ = surprised_ || asked.lost.test(position) || asked.zero.test(position);
    met_lost_entry_ = met_lost_entry_ || entry(position, lane, 0).sum == Sum::lost();
  }
}

Task<> StripeIo::load_all(Bits positions) {
  Group loads;
  for (const u32 position : positions) {
    if (!try_load(position)) loads.spawn(load(position));
  }
  if (loads.running() > 0) co_await loads.join();
}

Task<> StripeIo::load_entries() {
  Bits positions;
  for (u32 position = 0; position < shape_.code().positions(); ++position) positions.set(position);
  return load_all(positions - loaded_);
}

void StripeIo::plan() {
  surprised_ = false;
  const Lane* previous = nullptr;
  for (Lane& lane : lanes_) {
    const Request& asked = lane.request;
    if (!asked.read.any() && !asked.dirty.any() && !asked.repair.any()) {
      lane.program = nullptr;
      continue;
    }
    const bool alike = previous != nullptr && previous->request == asked;
    lane.program = alike ? previous->program : plans_.program(asked);
    previous = &lane;
  }
}

Bits StripeIo::unloaded_operands() const {
  Bits positions;
  const Program* previous = nullptr;
  for (const Lane& lane : lanes_) {
    if (!lane.program || lane.program.get() == previous) continue;
    previous = lane.program.get();
    positions |= previous->plan->reads;
    for (const Output& output : previous->plan->writes) positions.set(output.index);
  }
  return positions -= loaded_;
}

StripeIo::Fetches StripeIo::planned_fetches() {
  Fetches fetches;
  for (u32 lane = first_lane_; lane < end_lane(); ++lane) {
    const ProgramPtr& program = lanes_[lane - first_lane_].program;
    if (!program) continue;
    const auto first = static_cast<std::ptrdiff_t>(fetches.size());
    for (const u32 position : program->plan->reads) {
      fetches.push_back(
          {position, lane, holds(position, lane, 0) || !holds(position, lane, 1) ? 0U : 1U});
    }
    // What is wanted as it is stored goes straight to the caller's memory.
    for (const Output& output : program->plan->data) {
      if (output.terms.empty() || is_computed(output)) continue;
      const auto found = std::lower_bound(
          fetches.begin() + first, fetches.end(), output.terms[0].operand.index,
          [](const Fetch& fetch, u32 position) { return fetch.position < position; });
      if (found != fetches.end() && found->position == output.terms[0].operand.index) {
        found->into = data_[index(output.index, lane)].into;
      }
    }
  }
  if (lanes_.size() > 1) {
    std::ranges::sort(fetches, {},
                      [](const Fetch& fetch) { return u64{fetch.position} << 32 | fetch.lane; });
  }
  return fetches;
}

Task<u8*> StripeIo::allocate(size_t blocks) {
  co_await memory_.grow(blocks * kBlockSize);
  co_return buffers_.emplace_back(blocks * kBlockSize).data();
}

Task<> StripeIo::fetch(Fetches fetches) {
  if (const size_t homeless = std::ranges::count(fetches, nullptr, &Fetch::into)) {
    u8* next = co_await allocate(homeless);
    for (Fetch& fetch : fetches) {
      if (fetch.into == nullptr) fetch.into = std::exchange(next, next + kBlockSize);
    }
  }
  Transfers reads;
  reads.reserve(fetches.size());
  for (const Fetch& fetch : fetches) {
    const Site& site = sites_of(fetch.position).at(fetch.site);
    reads.read(site.member->channel,
               site.member->source_of(block_at(shape_, site, fetch.position, fetch.lane)),
               fetch.into);
  }
  co_await reads.run();

  const auto verify = [&] {
    for (size_t i = 0; i < fetches.size(); ++i) {
      Fetch& fetch = fetches[i];
      fetch.good = !reads.failed(i) &&
                   Sum::of(fetch.into) == entry(fetch.position, fetch.lane, fetch.site).sum;
    }
  };
  co_await Loop::current().offload(fetches.size() * kBlockSize, std::ref(verify));
  for (size_t i = 0; i < fetches.size(); ++i) note_fetched(fetches[i], reads.failed(i));
}

void StripeIo::note_fetched(const Fetch& fetch, bool unread) {
  Block& fetched = block(fetch.position, fetch.lane);
  if (fetch.good) {
    fetched.stored = fetch.into;
    request(fetch.lane).cached.set(fetch.position);
    return;
  }
  surprised_ = true;
  if (const Site& site = sites_of(fetch.position).at(fetch.site); site.live()) {
    ++damaged_;
    if (blame_) volume_.members.count_error(site.seat, unread);
    if (unread) unread_.push_back(fetch);
  }
  condemn(fetch.position, fetch.lane, fetch.site);
}

Task<> StripeIo::verify_all(bool blame) {
  blame_ = blame;
  Fetches fetches;
  for (u32 position = 0; position < shape_.code().positions(); ++position) {
    for (const u32 site : {0U, 1U}) {
      for (u32 lane = first_lane_; lane < end_lane(); ++lane) {
        if (holds(position, lane, site) && entry(position, lane, site).sum.stored()) {
          fetches.push_back({position, lane, site});
        }
      }
    }
  }
  return fetch(std::move(fetches));
}

// Ends with every operand of every plan in memory.
Task<> StripeIo::converge() {
  do {
    plan();
    if (const Bits positions = unloaded_operands(); positions.any()) co_await load_all(positions);
    if (surprised_) continue;
    Fetches fetches = planned_fetches();
    // A member can fail while its entries are being loaded, or those of another.
    for (const Fetch& fetch : fetches) {
      if (holds(fetch.position, fetch.lane, fetch.site)) continue;
      classify(fetch.position, fetch.lane);
      surprised_ = true;
    }
    if (!surprised_ && !fetches.empty()) co_await fetch(std::move(fetches));
  } while (surprised_);
}

}  // namespace weft
