// StripeIo: computing what was planned, and storing it.
#include <algorithm>
#include <cstring>

#include "lib/array/members/poison.h"
#include "lib/array/stripe/stripe_io.h"
#include "lib/base/log.h"

namespace weft {
namespace {

// Below this, a second flush costs more than writing twice.
constexpr size_t kLeastDirectBlocks = 16;

Error page_unread() { return fail(Errc::kBusy, "a page of checksums cannot be read just now"); }

}  // namespace

const u8* StripeIo::operand(Operand operand, u32 lane) const {
  const u8* contents =
      operand.fresh ? data_[index(operand.index, lane)].fresh : block(operand.index, lane).stored;
  WEFT_CHECK(contents != nullptr);
  return contents;
}

bool StripeIo::is_affected(u32 position, u32 lane) const {
  for (const u32 data : lanes_[rank(lane)].request.dirty) {
    if (shape_.code().coefficient(data, position) != 0) return true;
  }
  return false;
}

// The lane's results lie `stride` apart in `scratch`, so that each position's lanes are adjacent.
void StripeIo::compute_lane(u32 lane, u8* scratch, size_t stride) {
  const Program& program = *lanes_[rank(lane)].program;
  boost::container::small_vector<u8*, 16> results;
  if (program.arithmetic) {
    boost::container::small_vector<const u8*, 32> sources;
    for (const Operand& source : program.arithmetic->operands())
      sources.push_back(operand(source, lane));
    for (u32 i = 0; i < program.results; ++i) results.push_back(scratch + i * stride);
    program.arithmetic->run({sources.data(), sources.size()}, {results.data(), results.size()},
                            kBlockSize);
  }
  size_t next = 0;
  const auto value_of = [&](const Output& output) -> const u8* {
    if (is_computed(output)) return results[next++];
    return output.terms.empty() ? zero_block() : operand(output.terms[0].operand, lane);
  };

  for (const Output& output : program.plan->data) {
    const u8* value = value_of(output);
    u8* into = data_[index(output.index, lane)].into;
    if (into != value) std::memcpy(into, value, kBlockSize);
  }
  for (const u32 data : program.plan->unreadable) {
    poison(volume_.members.state.secret, offset_of(array_block(data, lane)),
           {data_[index(data, lane)].into, kBlockSize});
  }
  for (const Output& output : program.plan->writes) {
    Block& written = block(output.index, lane);
    written.result = value_of(output);
    const bool given =
        output.terms.size() == 1 && !is_computed(output) && output.terms[0].operand.fresh;
    written.result_checksum =
        given ? data_[index(output.terms[0].operand.index, lane)].checksum : Checksum::of(written.result);
  }
}

Task<> StripeIo::compute() {
  u64 operands = 0;
  u32 results = 0;
  size_t lanes = 0;
  for (const Lane& lane : lanes_) {
    if (!lane.program) continue;
    const Program& program = *lane.program;
    if (!program.arithmetic) continue;
    operands += program.arithmetic->operands().size() + program.results;
    results = std::max(results, program.results);
    ++lanes;
  }
  u8* scratch = nullptr;
  if (results > 0) scratch = co_await allocate(results * lanes);
  volume_.xor_bytes += operands * kBlockSize;

  const auto work = [&] {
    for (const u32 lane : covered_) {
      const ProgramPtr& program = lanes_[rank(lane)].program;
      if (!program) continue;
      compute_lane(lane, scratch, lanes * kBlockSize);
      if (program->arithmetic) scratch += kBlockSize;
    }
  };
  co_await Loop::current().offload(operands * kBlockSize, std::ref(work));
}

// Whether something was computed whose checksum is known to be another.
bool StripeIo::is_contradicted(u32 lane) const {
  const Lane& held = lanes_[rank(lane)];
  if (!held.program || !held.request.lost.any() || distrusted_.test(lane)) return false;
  for (const Output& output : held.program->plan->writes) {
    const Checksum checksum = block(output.index, lane).result_checksum;
    if (!is_affected(output.index, lane) && known_checksum(output.index, lane).value_or(checksum) != checksum)
      return true;
  }
  return std::ranges::any_of(held.program->plan->data, [&](const Output& output) {
    const std::optional<u32> home = shape_.code().home(output.index);
    if (!home || !held.request.lost.test(*home) || held.request.repair.test(*home)) return false;
    const std::optional<Checksum> checksum = known_checksum(*home, lane);
    return checksum && *checksum != Checksum::of(data_[index(output.index, lane)].into);
  });
}

// Such a lane's parity does not belong to its data. It is planned again with the data alone.
bool StripeIo::distrust_contradicted() {
  bool any = false;
  for (const u32 lane : covered_) {
    if (!is_contradicted(lane)) continue;
    any = true;
    distrusted_.set(lane);
    for (u32 position = 0; position < shape_.code().positions(); ++position) {
      if (shape_.code().is_home(position)) continue;
      request(lane).cached.reset(position);
      classify(position, lane);
    }
  }
  if (!any) return false;
  log(Level::kWarning, "stripe {} contradicts its own checksums; test this machine's memory",
      update_.stripe.value);
  for (Block& each : blocks_) each.result = nullptr;
  return true;
}

void StripeIo::list_changes() {
  const Code& code = shape_.code();
  Bits changed;  // Lanes with more to store than zeros over zeros.
  size_t count = 0;
  for (const u32 lane : covered_) {
    const ProgramPtr& program = lanes_[rank(lane)].program;
    if (!program) continue;
    for (const u32 position : program->plan->unrepaired) {
      if (!is_affected(position, lane)) continue;
      block(position, lane).result = zero_block();
      block(position, lane).result_checksum = Checksum::lost();
      changed.set(lane);
    }
    for (const Output& output : program->plan->writes) {
      const Change change{output.index, lane, block(output.index, lane).result_checksum};
      if (change.checksum != Checksum::zero() || !is_free(change, true)) changed.set(lane);
    }
    count += program->plan->writes.size();
  }
  if (!changed.any()) return;
  update_.changes.reserve(count);
  contents_.reserve(count);
  for (u32 position = 0; position < code.positions(); ++position) {
    for (const u32 lane : changed) {
      const Block& written = block(position, lane);
      if (written.result == nullptr) continue;
      const Change change{position, lane, written.result_checksum};
      // Parity that stays zeros is stamped all the same, as a witness: see unchanged.h.
      if (change.checksum == Checksum::zero() && is_free(change, true) &&
          (is_plain(code.column(position)) || !is_affected(position, lane))) {
        continue;
      }
      update_.changes.push_back(change);
      contents_.push_back(written.result);
    }
  }
}

bool StripeIo::is_free(const Change& change, bool trusted) const {
  return std::ranges::all_of(std::array{0U, 1U}, [&](u32 location) {
    return !locations_of(change.position).at(location).live() ||
           (entry(change.position, change.lane, location).checksum == Checksum::zero() &&
            (!trusted || knows(change.position, change.lane, location)));
  });
}

Task<bool> StripeIo::is_settable(u32 position, u32 lane, u32 location, bool insist) {
  const StripLocation& place = locations_of(position).at(location);
  if ((block(position, lane).unread_page >> location & 1) == 0 || !place.live()) co_return true;
  if (std::ranges::count(blocked_, place.id) > 0) co_return false;
  bool settable = false;
  if (insist) settable = co_await place.member->table.make_settable(place_of(position, lane, location));
  if (!settable) blocked_.push_back(place.id);
  co_return settable;
}

Task<> StripeIo::give_up_pages(Instant survey) {
  for (const Change& change : update_.changes) {
    for (const u32 location : {0U, 1U}) {
      u8& unread = block(change.position, change.lane).unread_page;
      if ((unread >> location & 1) == 0 || !locations_of(change.position).at(location).live()) continue;
      ChecksumTable& table = table_of(change.position, location);
      const MemberBlock place = place_of(change.position, change.lane, location);
      const UnreadPage* page = table.unread_page(place);
      if (page == nullptr || page->since + volume_.members.block_retry_time() > survey ||
          page->needed_at >= survey) {
        continue;
      }
      bool settable = !co_await table.reread(place);
      if (!settable) settable = co_await table.give_up(place);
      if (!settable) co_return;
      unread &= ~(1 << location);
    }
  }
}

Task<Status> StripeIo::commit(std::function<void()> on_durable) {
  if (update_.changes.empty()) {
    // The members that were judged to need no change must be all there are.
    WEFT_CO_TRY(co_await volume_.members.settle());
    on_durable();
    co_return Status();
  }
  for (const Change& change : update_.changes) {
    if (block(change.position, change.lane).unread_page == 0) continue;
    for (const u32 location : {0U, 1U}) {
      const bool settable = co_await is_settable(change.position, change.lane, location, true);
      if (!settable) co_return page_unread();
    }
  }
  const size_t whole_stripe = size_t{shape_.geometry.lanes()} * shape_.code().positions();
  update_.direct = update_.changes.size() >= std::min(kLeastDirectBlocks, whole_stripe) &&
                   std::ranges::all_of(update_.changes, [&](const Change& change) {
                     return is_free(change, false);
                   });
  const std::span<const u8* const> contents(contents_.data(), contents_.size());
  WEFT_CO_TRY(co_await volume_.journal.commit(update_, map_, contents, std::move(on_durable)));
  if (complete()) volume_.repaired_blocks += damaged_;
  co_return Status();
}

// Where a repair was asked for and failed, and the location's old entry must not come to be believed.
std::vector<StripeIo::Fetch> StripeIo::unknown_places(const LocationFilter& required) const {
  std::vector<Fetch> places;
  if (!required) return places;
  for_each_place(incomplete_lanes(), [&](u32 position, u32 lane, u32 location) {
    const StripLocation& place = locations_of(position).at(location);
    const BlockEntry& old = entry(position, lane, location);
    if (lanes_[rank(lane)].request.repair.test(position) && result(position, lane) == nullptr &&
        required(place) && (old.sequence < place.trusted_from || old.checksum == Checksum::lost())) {
      places.push_back({position, lane, location});
    }
  });
  return places;
}

Task<Status> StripeIo::put(LocationFilter required) {
  std::vector<Fetch> places = unknown_places(required);
  for (const Change& change : update_.changes) {
    for (const u32 location : {0U, 1U}) {
      if (lacks(change.position, change.lane, location))
        places.push_back({change.position, change.lane, location});
    }
  }
  std::vector<Placed> placed;
  Status status;
  for (const auto& [position, lane, which, unused] : places) {
    const StripLocation& location = locations_of(position).at(which);
    const Block& known = block(position, lane);
    if (known.unread_page != 0) {
      const bool insist = required && required(location);
      const bool settable = co_await is_settable(position, lane, which, insist);
      if (!settable && insist) status = page_unread();
      if (!settable) continue;
    }
    // With its checksum, a block that is not there can still be told from any other.
    const Checksum checksum = known.result != nullptr ? known.result_checksum
                                            : known_checksum(position, lane).value_or(Checksum::lost());
    const BlockEntry& old = known.entries.at(which);
    const bool has_entry =
        !vacant_ && checksum.stored() && old.checksum == checksum && old.sequence >= location.trusted_from;
    placed.push_back(
        {location.member, location.id, place_of(position, lane, which), checksum, known.result, has_entry});
    if (known.result == nullptr) continue;
    if (checksum.stored()) ++stored_;
    if ((known.bad >> which & 1) != 0) ++repaired_;
  }
  if (!blocked_.empty()) volume_.members.note_unrepaired(locked_);
  if (placed.empty()) co_return status;
  volume_.repaired_blocks += repaired_;
  WEFT_CO_TRY(co_await volume_.journal.put(placed));
  co_return status;
}

}  // namespace weft
