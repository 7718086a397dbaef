#include "lib/array/state/shape.h"

#include <algorithm>
#include <set>

#include "lib/store/manifest.h"

namespace weft {
namespace {

constexpr u64 kBlocksPerMiB = kMiB / kBlockSize;

void encode_assignment(Encoder& out, const Assignment& assignment) {
  for (const MemberId id : assignment.members) out.number(id.value);
  for (const std::optional<Slot>& slot : assignment.sparing) out.number(slot ? slot->value + 1 : 0);
}

Assignment decode_assignment(Decoder& in, const LayoutSpec& spec) {
  Assignment assignment;
  for (u32 slot = 0; slot < spec.members; ++slot) {
    const MemberId id(in.small(kMaxMemberIds - 1));
    in.require(!assignment.slot_of(id));
    assignment.members.push_back(id);
  }
  for (u32 spare = 0; spare < spec.spares; ++spare) {
    std::optional<Slot> slot;
    if (const u32 number = in.small(spec.members)) slot = Slot(number - 1);
    in.require(!slot || !assignment.spares(*slot));
    assignment.sparing.push_back(slot);
  }
  return assignment;
}

}  // namespace

bool Assignment::spares(Slot slot) const {
  return std::ranges::count(sparing, std::optional(slot)) > 0;
}

std::optional<Slot> Assignment::slot_of(MemberId id) const {
  const auto found = std::ranges::find(members, id);
  if (found == members.end()) return std::nullopt;
  return Slot(static_cast<u32>(found - members.begin()));
}

std::vector<Blocks> Shape::blocks_at(MemberBlock first, MemberBlock end) const {
  std::vector<Blocks> found;
  const auto add = [&](u64 from, u64 to, u64 depth_of_from) {
    if (from >= to) return;
    const Stripe low = stripe_reaching(depth_of_from);
    Stripe high = stripe_reaching(depth_of_from + to - from);
    for (Stripe bound = end_stripe(); high < bound;) {
      const Stripe middle = high + (bound - high) / 2;
      if (first_depth(middle) < depth_of_from + to - from) {
        high = middle + 1;
      } else {
        bound = middle;
      }
    }
    const Blocks some = Blocks{start_of(low), start_of(high)}.within({{}, ArrayBlock(blocks)});
    if (!some.empty()) found.push_back(some);
  };
  const u64 from = std::max(first.value, base);
  add(from, std::min(end.value, ring), from - base);
  add(first.value, std::min(end.value, base), first.value + ring - base);  // Where it wraps round.
  return found;
}

void Shape::encode(Encoder& out) const {
  code().encode(out);
  layout().encode(out);
  for (const u64 number : {u64{geometry.lanes()}, ring, base, blocks, since.value})
    out.number(number);
  encode_assignment(out, current);
  encode_assignment(out, target);
}

Result<Shape> Shape::decode(Decoder& in) {
  Result<CodePtr> code = Code::decode(in);
  WEFT_TRY(code);
  Result<LayoutPtr> layout = Layout::decode(in);
  WEFT_TRY(layout);
  Shape shape;
  const u64 lanes = in.number(kMaxStripeBytes / kBlockSize / (*code)->positions());
  shape.geometry = {*code, *layout, lanes * (*code)->elements() * kBlockSize};
  shape.ring = in.number(kMaxMemberSize / kBlockSize);
  shape.base = in.number();
  shape.blocks = in.number();
  shape.since = Sequence(in.number(kMaxSequence));
  const LayoutSpec& spec = shape.layout().spec();
  shape.current = decode_assignment(in, spec);
  shape.target = decode_assignment(in, spec);
  if (!in.ok() || lanes == 0 || spec.width != shape.code().width() || shape.base >= shape.ring ||
      shape.blocks == 0 || shape.blocks > shape.start_of(shape.stripe_reaching(shape.ring)).value) {
    return fail(Errc::kCorrupt, "its label describes an impossible geometry");
  }
  return shape;
}

u64 journal_blocks_for(const Geometry& geometry, u64 member_size) {
  const u64 usual = std::min(member_size / kBlockSize / 16, 256 * kBlocksPerMiB);
  return std::max(usual, 2 * geometry.strip_blocks() + 64);
}

u64 longest_strip(u64 journal_blocks) {
  return (journal_blocks - std::min<u64>(journal_blocks, 64)) / 2;
}

u64 log_capacity_for(const Geometry& geometry, u64 journal_blocks) {
  const u64 needed = 2 * geometry.strip_blocks() + 64;
  return std::min({kMaxLoggedBlocks, journal_blocks / 32,
                   (journal_blocks - std::min(journal_blocks, needed)) / 2});
}

u64 ring_within(u64 data_blocks) {
  const u64 slack = std::max(data_blocks / 1000, kBlocksPerMiB / 4);
  // Whole 64 KiB, so that strips stay aligned when they wrap round.
  return round_down(data_blocks - std::min(data_blocks, slack), 16);
}

u64 usual_gap(u64 ring) { return std::max(std::min(ring / 18, 64 * kBlocksPerMiB), ring / 200); }

u64 capacity_of(const Geometry& geometry, u64 ring, u64 gap_parts) {
  const u64 rows = (ring - usual_gap(ring) / gap_parts) / geometry.strip_blocks();
  return geometry.layout->stripes_within(rows) * geometry.data_blocks();
}

}  // namespace weft
