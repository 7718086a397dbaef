// Any bytes as a label, given the right length and hash, are refused, or survive a round trip and
// describe a usable array.
#include <cstring>

#include "lib/array/state/health.h"
#include "lib/array/state/state_machine.h"
#include "lib/base/hash.h"

namespace weft {
namespace {

void check_round_trip(const Label& label) {
  const Result<Label> again = decode_label(encode_label(label).bytes());
  WEFT_CHECK(again && again->array == label.array && again->member == label.member);
  WEFT_CHECK(again->serial == label.serial && again->applied == label.applied);
  WEFT_CHECK(again->areas == label.areas && again->placement == label.placement);
  WEFT_CHECK(again->root == label.root);
  WEFT_CHECK(std::ranges::equal(ConstBytes(again->state), ConstBytes(label.state)));
}

// Whatever a label says of its places can be looked up.
void check_places(const Label& label) {
  const Areas& areas = label.areas;
  if (!areas.segmented()) return;
  const MemberBlock last(areas.data_blocks - 1);
  WEFT_CHECK(areas.data(MemberBlock()) >= areas.data_start() &&
             areas.data(last) < areas.data_end());
  WEFT_CHECK(areas.usable_blocks(areas.data_end().value + kLabelZone) == areas.data_blocks);
  const PageCounts pages = page_counts(areas.entries(), areas.segment_blocks);
  for (u32 level = 0; level < kMaxLevels && pages.at(level) > 0; ++level)
    WEFT_CHECK(areas.page(level, pages.at(level) - 1, true)[0] >= Areas::table(0));
  Placement placement(areas, label.placement);
  for (const auto& [segment, move] : label.placement.moves)
    WEFT_CHECK(areas.data(areas.start_of(segment), move.to) >= areas.data_start());
  WEFT_CHECK(placement.seal().free.size() <= areas.spare_places());
}

void check_round_trip(const State& state) {
  const std::vector<u8> bytes = state.encode();
  const Result<State> again = State::decode(bytes);
  WEFT_CHECK(again && again->encode() == bytes);
}

}  // namespace
}  // namespace weft

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  (void)decode_label({data, size});
  if (size < 32) return 0;
  std::vector<u8> bytes(data, data + size);
  const auto length = static_cast<u32>(size);
  std::memcpy(&bytes[16], &length, sizeof length);
  const u64 checksum = hash(std::span(bytes).subspan(16));
  std::memcpy(&bytes[8], &checksum, sizeof checksum);
  const Result<Label> label = decode_label(bytes);
  if (label) check_round_trip(*label);
  if (label) check_places(*label);
  // The state on its own too, so that changing its length needs no luck.
  Result<State> state = State::decode(label ? ConstBytes(label->state) : ConstBytes(data, size));
  if (!state) return 0;

  check_round_trip(*state);
  WEFT_CHECK(describe(*state, Uuid()).members.size() == state->members.size());
  for (const Shape& shape : state->shapes) WEFT_CHECK(shape.depth() <= shape.ring);
  StateMachine(*state).retarget({MemberId(0), MemberId(1)});
  return 0;
}
