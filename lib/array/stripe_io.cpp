#include "lib/array/stripe_io.h"

#include <algorithm>

namespace weft {

Bits lanes_of(const Shape& shape, Blocks blocks) {
  const u32 count = shape.geometry.lanes();
  Bits lanes;
  for (u64 i = 0; i < std::min<u64>(blocks.count(), count); ++i)
    lanes.set(static_cast<u32>((blocks.first.value + i) % count));
  return lanes;
}

StripeIo::StripeIo(Volume& volume, const Claim& claim, const Bits& lanes)
    : volume_(volume),
      shape_(*claim.shape),
      plans_(volume.plans(shape_)),
      claimed_(claim.blocks),
      sites_(volume.members.sites(shape_, claim.stripe)),
      memory_(claim.memory),
      update_{.shape = claim.shape_index, .stripe = claim.stripe} {
  const Code& code = shape_.code();
  ranks_.resize(lanes.limit());
  for (const u32 lane : lanes) {
    ranks_[lane] = static_cast<u16>(covered_.size());
    covered_.push_back(static_cast<u16>(lane));
  }
  const size_t count = covered_.size();
  lanes_.resize(count);
  blocks_.resize(count * code.positions());
  data_.resize(count * code.data_elements());
  for (u32 strip = 0; strip < code.width(); ++strip) {
    const Site& site = sites_[strip][sites_[strip][0].live() ? 0 : 1];
    if (site.live() && site.member->slow) avoid(strip);
    const bool provable = sites_[strip][0].intact != Stamp() || sites_[strip][1].intact != Stamp();
    if (site.live() && !provable) continue;
    for (u32 position = strip * code.elements(); position < (strip + 1) * code.elements();
         ++position) {
      if (site.live()) {
        provable_.set(position);
      } else {
        try_load(position);
      }
    }
  }
}

ArrayBlock StripeIo::array_block(u32 data, u32 lane) const {
  return shape_.start_of(update_.stripe) + (u64{data} * shape_.geometry.lanes() + lane);
}

void StripeIo::want(ArrayBlock block, u8* into) {
  const auto offset = static_cast<u32>(block - shape_.start_of(update_.stripe));
  const u32 data = offset / shape_.geometry.lanes();
  const u32 lane = offset % shape_.geometry.lanes();
  WEFT_CHECK(covers(lane) && data < shape_.code().data_elements());
  data_[index(data, lane)].into = into;
  request(lane).read.set(data);
  if (!first_wanted_) first_wanted_ = block;
}

void StripeIo::give(ArrayBlock block, const u8* contents, Sum sum) {
  const auto offset = static_cast<u32>(block - shape_.start_of(update_.stripe));
  const u32 data = offset / shape_.geometry.lanes();
  const u32 lane = offset % shape_.geometry.lanes();
  WEFT_CHECK(covers(lane) && data < shape_.code().data_elements());
  data_[index(data, lane)].fresh = contents;
  data_[index(data, lane)].sum = sum;
  request(lane).dirty.set(data);
}

void StripeIo::offer(const std::function<const u8*(ArrayBlock)>& find) {
  for (const u32 lane : covered_) {
    Request& asked = request(lane);
    if (!asked.read.any() && !asked.dirty.any()) continue;
    for (u32 data = 0; data < shape_.code().data_elements(); ++data) {
      const std::optional<u32> home = shape_.code().home(data);
      const ArrayBlock at = array_block(data, lane);
      if (!home || asked.dirty.test(data) || at < claimed_.first || at >= claimed_.end) continue;
      if (const u8* contents = find(at)) {
        block(*home, lane).stored = contents;
        asked.cached.set(*home);
      }
    }
  }
}

void StripeIo::avoid(u32 strip) {
  const u32 elements = shape_.code().elements();
  for (Lane& lane : lanes_) {
    for (u32 row = 0; row < elements; ++row) lane.request.avoid.set(strip * elements + row);
  }
}

void StripeIo::restore(u32 lane) {
  for (u32 position = 0; position < shape_.code().positions(); ++position) {
    if (lacks(position, lane, 0) || lacks(position, lane, 1)) request(lane).repair.set(position);
  }
}

void StripeIo::condemn(u32 position, u32 lane, u32 site) {
  block(position, lane).bad |= 1 << site;
  if (volume_.members.mode() == Mode::kWritable) request(lane).repair.set(position);
  classify(position, lane);
}

void StripeIo::vacate() {
  vacant_ = true;
  for (u32 position = 0; position < shape_.code().positions(); ++position) {
    for (const u32 lane : covered_) classify(position, lane);
  }
}

bool StripeIo::degraded() const {
  return std::ranges::any_of(
      sites_, [](const auto& strip) { return !strip[0].live() || strip[0].unsettled(); });
}

Bits StripeIo::all_lanes() const {
  Bits lanes;
  for (const u32 lane : covered_) lanes.set(lane);
  return lanes;
}

bool StripeIo::knows(u32 position, u32 lane, u32 site) const {
  const Site& place = sites_of(position).at(site);
  const BlockEntry& known = entry(position, lane, site);
  return place.live() && known.sum != Sum::lost() &&
         (known.stamp >= place.trusted_from || (block(position, lane).unchanged >> site & 1) != 0);
}

bool StripeIo::holds(u32 position, u32 lane, u32 site) const {
  return !vacant_ && knows(position, lane, site) && (block(position, lane).bad >> site & 1) == 0 &&
         !(distrusted_.test(lane) && !shape_.code().is_home(position));
}

// What a spared member held before it left may serve as a source. It is copied back all the same,
// since nothing has verified it for a long time.
bool StripeIo::lacks(u32 position, u32 lane, u32 site) const {
  const Site& place = sites_of(position).at(site);
  if (!place.live()) return false;
  return !holds(position, lane, site) || (site == 1 && place.tenant_from == Stamp() &&
                                          entry(position, lane, 1).stamp < place.trusted_from);
}

std::optional<Sum> StripeIo::known_sum(u32 position, u32 lane) const {
  for (const u32 site : {0U, 1U}) {
    if (knows(position, lane, site)) return entry(position, lane, site).sum;
  }
  return std::nullopt;
}

Bits StripeIo::unreadable(u32 lane) {
  Request everything{
      .lost = lost(lane), .cached = request(lane).cached, .zero = request(lane).zero};
  if (!everything.lost.any()) return {};
  for (u32 data = 0; data < shape_.code().data_elements(); ++data) everything.read.set(data);
  return plans_.plan(everything)->unreadable;
}

Bits StripeIo::incomplete_lanes() const {
  Bits lanes;
  for (const u32 lane : covered_) {
    const ProgramPtr& program = lanes_[rank(lane)].program;
    if (!program) continue;
    const Plan& plan = *program->plan;
    if (plan.refused || plan.unreadable.any() || plan.unrepaired.any()) lanes.set(lane);
  }
  return lanes;
}

// Tells the planner what is now known of one block.
void StripeIo::classify(u32 position, u32 lane) {
  Request& asked = request(lane);
  const u32 site = holds(position, lane, 0) ? 0 : 1;
  if (holds(position, lane, site)) {
    asked.lost.reset(position);
    if (entry(position, lane, site).sum == Sum::zero()) asked.zero.set(position);
    return;
  }
  asked.lost.set(position);
  asked.zero.reset(position);
  if (!sites_of(position)[0].live() && !sites_of(position)[1].live()) {
    asked.unwritable.set(position);
    asked.repair.reset(position);
  }
}

Task<Status> StripeIo::run(Patience* patience) {
  do {
    co_await converge();
    if (!complete()) WEFT_CO_TRY(co_await face_losses(patience));
    co_await compute();
  } while (distrust_contradicted());
  if (patience != nullptr && complete()) patience->note_attempt(first_block());
  list_changes();
  co_return Status();
}

}  // namespace weft
