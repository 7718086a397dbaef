// StripeIo: computing what was planned, and storing it.
#include <algorithm>
#include <cstring>

#include "lib/array/poison.h"
#include "lib/array/stripe_io.h"

namespace weft {
namespace {

// Below this, a second flush costs more than writing twice.
constexpr size_t kLeastDirectBlocks = 16;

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
    written.result_sum =
        given ? data_[index(output.terms[0].operand.index, lane)].sum : Sum::of(written.result);
  }
}

Task<Status> StripeIo::compute() {
  u64 operands = 0;
  u32 results = 0;
  size_t lanes = 0;
  bool changes = false;
  for (const Lane& lane : lanes_) {
    if (!lane.program) continue;
    const Program& program = *lane.program;
    changes = changes || !program.plan->writes.empty() || program.plan->unrepaired.any();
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
  if (!changes) co_return Status();
  co_return list_changes();
}

Status StripeIo::list_changes() {
  for (const u32 lane : covered_) {
    const ProgramPtr& program = lanes_[rank(lane)].program;
    if (!program) continue;
    for (const u32 position : program->plan->unrepaired) {
      // Unless it is out of date, a block that failed may yet be read again.
      const auto in_doubt = [&](u32 site) {
        return sites_of(position).at(site).live() && !knows(position, lane, site);
      };
      if (!is_affected(position, lane) && !in_doubt(0) && !in_doubt(1)) continue;
      block(position, lane).result = zero_block();
      block(position, lane).result_sum = Sum::lost();
    }
  }
  const size_t count = blocks_.size() - std::ranges::count(blocks_, nullptr, &Block::result);
  update_.changes.reserve(count);
  contents_.reserve(count);
  for (u32 position = 0; position < shape_.code().positions(); ++position) {
    for (const u32 lane : covered_) {
      const Block& written = block(position, lane);
      if (written.result == nullptr) continue;
      if (request(lane).repair.test(position) && !is_affected(position, lane) &&
          known_sum(position, lane).value_or(written.result_sum) != written.result_sum) {
        return fail(Errc::kIo,
                    "stripe {} contradicts its own checksums; test this machine's memory",
                    update_.stripe.value);
      }
      const Change change{position, lane, written.result_sum};
      if (change.sum == Sum::zero() && is_free(change, true)) continue;
      update_.changes.push_back(change);
      contents_.push_back(written.result);
    }
  }
  return {};
}

bool StripeIo::is_free(const Change& change, bool trusted) const {
  return std::ranges::all_of(std::array{0U, 1U}, [&](u32 site) {
    return !sites_of(change.position).at(site).live() ||
           (entry(change.position, change.lane, site).sum == Sum::zero() &&
            (!trusted || knows(change.position, change.lane, site)));
  });
}

Task<Status> StripeIo::commit(std::function<void()> on_durable) {
  if (update_.changes.empty()) {
    // The members that were judged to need no change must be all there are.
    WEFT_CO_TRY(co_await volume_.members.settle());
    on_durable();
    co_return Status();
  }
  const size_t whole_stripe = size_t{shape_.geometry.lanes()} * shape_.code().positions();
  update_.direct = update_.changes.size() >= std::min(kLeastDirectBlocks, whole_stripe) &&
                   std::ranges::all_of(update_.changes, [&](const Change& change) {
                     return is_free(change, false);
                   });
  const std::span<const u8* const> contents(contents_.data(), contents_.size());
  WEFT_CO_TRY(co_await volume_.journal.commit(update_, sites_, contents, std::move(on_durable)));
  if (complete()) volume_.repaired_blocks += damaged_;
  co_return Status();
}

Task<Status> StripeIo::put() {
  std::vector<Placed> placed;
  for_each_site(shape_, sites_, update_, [&](size_t i, const Site& site, MemberBlock at) {
    const Change& change = update_.changes[i];
    const u32 which = &site == sites_of(change.position).data() ? 0 : 1;
    if (lacks(change.position, change.lane, which)) {
      placed.push_back({site.member, site.seat, at, change.sum, contents_[i]});
      if (change.sum.stored()) ++stored_;
      if (change.sum != Sum::lost() && (block(change.position, change.lane).bad >> which & 1) != 0)
        ++repaired_;
    }
  });
  if (placed.empty()) co_return Status();
  volume_.repaired_blocks += repaired_;
  co_return co_await volume_.journal.put(placed);
}

}  // namespace weft
