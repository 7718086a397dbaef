#include "lib/array/stripe/internal/compute.h"

#include <algorithm>
#include <cstring>

#include "lib/array/members/poison.h"

namespace weft {
namespace {

const u8* contents_of(const LaneRequests& requests, Operand operand, u32 lane) {
  const u8* contents = operand.fresh ? requests.datum(operand.index, lane).fresh
                                     : requests.stored(operand.index, lane);
  WEFT_CHECK(contents != nullptr);
  return contents;
}

// Whether every live location is known to have zeros there.
bool is_known_zero(const StripeBlocks& blocks, u32 position, u32 lane) {
  return std::ranges::all_of(kSides, [&](Side side) {
    const BlockRef block{position, lane, side};
    return !blocks.location(block).live() ||
           (blocks.entry(block).checksum == Checksum::zero() && blocks.knows(block));
  });
}

}  // namespace

Task<Solution> Solution::compute(StripeWork& work) {
  const StripeBlocks& blocks = work.blocks;
  u64 operands = 0;
  u32 results = 0;
  size_t lanes = 0;
  bool writes = false;
  for (const u32 lane : blocks.lanes()) {
    const Program* program = work.requests.program(lane);
    if (program == nullptr) continue;
    writes = writes || !program->plan->writes.empty() || program->plan->unrepaired.any();
    if (!program->arithmetic) continue;
    operands += program->arithmetic->operands().size() + program->results;
    results = std::max(results, program->results);
    ++lanes;
  }
  u8* scratch = nullptr;
  if (results > 0) scratch = co_await work.fetcher.allocate(results * lanes);
  work.volume.counters().xor_bytes += operands * kBlockSize;

  Solution solution(blocks);
  if (writes) solution.results_.resize(blocks.lanes().size() * blocks.code().positions());
  const auto compute_lanes = [&] {
    for (const u32 lane : blocks.lanes()) {
      const Program* program = work.requests.program(lane);
      if (program == nullptr) continue;
      solution.compute_lane(work, lane, scratch, lanes * kBlockSize);
      if (program->arithmetic) scratch += kBlockSize;
    }
  };
  co_await Loop::current().offload(operands * kBlockSize, std::ref(compute_lanes));
  co_return solution;
}

// The lane's results lie `stride` apart in `scratch`, so that each position's lanes are adjacent.
void Solution::compute_lane(const StripeWork& work, u32 lane, u8* scratch, size_t stride) {
  const LaneRequests& requests = work.requests;
  const Program& program = *requests.program(lane);
  boost::container::small_vector<u8*, 16> results;
  if (program.arithmetic) {
    boost::container::small_vector<const u8*, 32> sources;
    for (const Operand& source : program.arithmetic->operands())
      sources.push_back(contents_of(requests, source, lane));
    for (u32 i = 0; i < program.results; ++i) results.push_back(scratch + i * stride);
    program.arithmetic->run({sources.data(), sources.size()}, {results.data(), results.size()},
                            kBlockSize);
  }
  size_t next = 0;
  const auto take_value = [&](const Output& output) -> const u8* {
    if (is_computed(output)) return results[next++];
    if (output.terms.empty()) return zero_block();
    return contents_of(requests, output.terms[0].operand, lane);
  };

  for (const Output& output : program.plan->data) {
    const u8* value = take_value(output);
    u8* into = requests.datum(output.index, lane).into;
    if (into != value) std::memcpy(into, value, kBlockSize);
  }
  for (const u32 data : program.plan->unreadable) {
    poison(work.volume.state().secret, offset_of(requests.array_block(data, lane)),
           {requests.datum(data, lane).into, kBlockSize});
  }
  for (const Output& output : program.plan->writes) {
    Computed& written = results_[blocks_->index(output.index, lane)];
    written.contents = take_value(output);
    const bool given =
        output.terms.size() == 1 && !is_computed(output) && output.terms[0].operand.fresh;
    written.checksum = given ? requests.datum(output.terms[0].operand.index, lane).checksum
                             : Checksum::of(written.contents);
  }
  // A block that the write outdates, and that cannot be computed, must not be believed any more.
  for (const u32 position : program.plan->unrepaired) {
    if (requests.is_affected(position, lane))
      results_[blocks_->index(position, lane)] = {zero_block(), Checksum::lost()};
  }
}

bool Solution::is_contradicted(const LaneRequests& requests, u32 lane) const {
  const Program* program = requests.program(lane);
  const Request& asked = requests.request(lane);
  if (program == nullptr || !asked.lost.any() || blocks_->is_distrusted(lane)) return false;
  for (const Output& output : program->plan->writes) {
    if (requests.is_affected(output.index, lane)) continue;
    const std::optional<Checksum> known = blocks_->known_checksum(output.index, lane);
    if (known && *known != at(output.index, lane).checksum) return true;
  }
  return std::ranges::any_of(program->plan->data, [&](const Output& output) {
    const std::optional<u32> home = blocks_->code().home(output.index);
    if (!home || !asked.lost.test(*home) || asked.repair.test(*home)) return false;
    const std::optional<Checksum> known = blocks_->known_checksum(*home, lane);
    return known && *known != Checksum::of(requests.datum(output.index, lane).into);
  });
}

Bits Solution::contradicted_lanes(const LaneRequests& requests) const {
  Bits lanes;
  for (const u32 lane : blocks_->lanes()) {
    if (is_contradicted(requests, lane)) lanes.set(lane);
  }
  return lanes;
}

// Those with more to store than zeros over zeros.
Bits Solution::changed_lanes(const LaneRequests& requests) const {
  Bits changed;
  for (const u32 lane : blocks_->lanes()) {
    const Program* program = requests.program(lane);
    if (program == nullptr) continue;
    for (const u32 position : program->plan->unrepaired) {
      if (requests.is_affected(position, lane)) changed.set(lane);
    }
    for (const Output& output : program->plan->writes) {
      if (at(output.index, lane).checksum != Checksum::zero() ||
          !is_known_zero(*blocks_, output.index, lane)) {
        changed.set(lane);
      }
    }
  }
  return changed;
}

std::vector<Change> Solution::changes(const LaneRequests& requests) const {
  std::vector<Change> changes;
  if (results_.empty()) return changes;
  const Code& code = blocks_->code();
  const Bits lanes = changed_lanes(requests);
  changes.reserve(std::ranges::count_if(results_, &Computed::contents));
  for (u32 position = 0; position < code.positions(); ++position) {
    for (const u32 lane : lanes) {
      const Computed written = at(position, lane);
      if (written.contents == nullptr) continue;
      if (written.checksum == Checksum::zero() && is_known_zero(*blocks_, position, lane)) {
        // Parity that stays zeros gets a new entry all the same: see unchanged.h.
        const bool witness =
            !is_plain(code.column(position)) && requests.is_affected(position, lane);
        if (!witness) continue;
      }
      changes.push_back({position, lane, written.checksum});
    }
  }
  return changes;
}

}  // namespace weft
