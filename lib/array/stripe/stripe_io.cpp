#include "lib/array/stripe/stripe_io.h"

#include <algorithm>

namespace weft {

Bits lanes_of(const Shape& shape, Blocks blocks) {
  const u32 count = shape.geometry.lanes();
  Bits lanes;
  for (u64 i = 0; i < std::min<u64>(blocks.count(), count); ++i)
    lanes.set(static_cast<u32>((blocks.first.value + i) % count));
  return lanes;
}

StripeIo::StripeIo(Volume& volume, const StripeLock& lock, const Bits& lanes)
    : volume_(volume),
      shape_(*lock.shape),
      plans_(volume.plans(shape_)),
      locked_(lock.blocks),
      map_(volume.members.map(shape_, lock.stripe)),
      memory_(lock.memory),
      update_{.shape = lock.shape_index, .stripe = lock.stripe} {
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
    const StripLocation& location = map_[strip][map_[strip][0].live() ? 0 : 1];
    if (location.live() && location.member->slow) avoid(strip);
    const bool provable = map_[strip][0].intact != Sequence() || map_[strip][1].intact != Sequence();
    if (location.live() && !provable) continue;
    for (u32 position = strip * code.elements(); position < (strip + 1) * code.elements();
         ++position) {
      if (location.live()) {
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

void StripeIo::give(ArrayBlock block, const u8* contents, Checksum checksum) {
  const auto offset = static_cast<u32>(block - shape_.start_of(update_.stripe));
  const u32 data = offset / shape_.geometry.lanes();
  const u32 lane = offset % shape_.geometry.lanes();
  WEFT_CHECK(covers(lane) && data < shape_.code().data_elements());
  data_[index(data, lane)].fresh = contents;
  data_[index(data, lane)].checksum = checksum;
  request(lane).dirty.set(data);
}

void StripeIo::offer(const std::function<const u8*(ArrayBlock)>& find) {
  for (const u32 lane : covered_) {
    Request& asked = request(lane);
    if (!asked.read.any() && !asked.dirty.any()) continue;
    for (u32 data = 0; data < shape_.code().data_elements(); ++data) {
      const std::optional<u32> home = shape_.code().home(data);
      const ArrayBlock at = array_block(data, lane);
      if (!home || asked.dirty.test(data) || at < locked_.first || at >= locked_.end) continue;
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

void StripeIo::mark_bad(u32 position, u32 lane, u32 location) {
  block(position, lane).bad |= 1 << location;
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
      map_, [](const auto& strip) { return !strip[0].live() || strip[0].unsettled(); });
}

Bits StripeIo::all_lanes() const {
  Bits lanes;
  for (const u32 lane : covered_) lanes.set(lane);
  return lanes;
}

bool StripeIo::knows(u32 position, u32 lane, u32 location) const {
  const StripLocation& place = locations_of(position).at(location);
  const BlockEntry& known = entry(position, lane, location);
  return place.live() && known.checksum != Checksum::lost() &&
         (known.sequence >= place.trusted_from || (block(position, lane).unchanged >> location & 1) != 0);
}

bool StripeIo::holds(u32 position, u32 lane, u32 location) const {
  return !vacant_ && knows(position, lane, location) && (block(position, lane).bad >> location & 1) == 0 &&
         !(distrusted_.test(lane) && !shape_.code().is_home(position));
}

// What a spared member held before it left may serve as a source. It is copied back all the same,
// since nothing has verified it for a long time.
bool StripeIo::lacks(u32 position, u32 lane, u32 location) const {
  const StripLocation& place = locations_of(position).at(location);
  if (!place.live()) return false;
  return !holds(position, lane, location) || (location == 1 && place.owned_from == Sequence() &&
                                          entry(position, lane, 1).sequence < place.trusted_from);
}

std::optional<Checksum> StripeIo::known_checksum(u32 position, u32 lane) const {
  for (const u32 location : {0U, 1U}) {
    if (knows(position, lane, location)) return entry(position, lane, location).checksum;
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
  const u32 location = holds(position, lane, 0) ? 0 : 1;
  if (holds(position, lane, location)) {
    asked.lost.reset(position);
    if (entry(position, lane, location).checksum == Checksum::zero()) asked.zero.set(position);
    return;
  }
  asked.lost.set(position);
  asked.zero.reset(position);
  if (!locations_of(position)[0].live() && !locations_of(position)[1].live()) {
    asked.unwritable.set(position);
    asked.repair.reset(position);
  }
}

Task<Status> StripeIo::run(RetryTimer* retries) {
  do {
    co_await converge();
    if (!complete()) WEFT_CO_TRY(co_await face_losses(retries));
    co_await compute();
  } while (distrust_contradicted());
  if (retries != nullptr && complete()) retries->note_attempt(first_block());
  list_changes();
  co_return Status();
}

}  // namespace weft
