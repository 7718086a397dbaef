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
  WEFT_CHECK(again->areas.table_blocks == label.areas.table_blocks);
  WEFT_CHECK(again->areas.journal_blocks == label.areas.journal_blocks);
  WEFT_CHECK(again->areas.data_blocks == label.areas.data_blocks);
  WEFT_CHECK(again->root == label.root);
  WEFT_CHECK(std::ranges::equal(ConstBytes(again->state), ConstBytes(label.state)));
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
  // The state on its own too, so that changing its length needs no luck.
  Result<State> state = State::decode(label ? ConstBytes(label->state) : ConstBytes(data, size));
  if (!state) return 0;

  check_round_trip(*state);
  WEFT_CHECK(describe(*state, Uuid()).members.size() == state->members.size());
  for (const Shape& shape : state->shapes) WEFT_CHECK(shape.depth() <= shape.ring);
  StateMachine(*state).retarget({MemberId(0), MemberId(1)});
  return 0;
}
