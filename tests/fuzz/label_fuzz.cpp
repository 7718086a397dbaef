// Any bytes as a label, given the right length and hash, are refused or describe a usable array.
#include <cstring>

#include "lib/array/state/health.h"
#include "lib/array/state/state_machine.h"
#include "lib/base/hash.h"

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
  // The state on its own too, so that changing its length needs no luck.
  Result<State> state = State::decode(label ? ConstBytes(label->state) : ConstBytes(data, size));
  if (!state) return 0;

  WEFT_CHECK(State::decode(state->encode()).ok());
  WEFT_CHECK(describe(*state, Uuid()).members.size() == state->members.size());
  for (const Shape& shape : state->shapes) WEFT_CHECK(shape.depth() <= shape.ring);
  StateMachine(*state).retarget({MemberId(0), MemberId(1)});
  return 0;
}
