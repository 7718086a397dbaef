// Any bytes are a control message or an error, and a message survives being sent on.
#include "lib/admin/control_protocol.h"

namespace {

using namespace weft;

void check(ConstBytes body, auto decode, auto encode) {
  const auto message = decode(body);
  if (!message) return;
  const std::vector<u8> sent = encode(*message);
  const auto received = decode(ConstBytes(sent).subspan(kLengthBytes));
  WEFT_CHECK(received && encode(*received) == sent);
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const u8* data, size_t size) {
  check({data, size}, decode_command, encode_command);
  check({data, size}, decode_reply, encode_reply);
  return 0;
}
