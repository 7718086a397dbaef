// Any bytes as a stored code are refused, or give a code that the planner can work with.
#include "lib/plan/planner.h"

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  Decoder in({data, size});
  const Result<CodePtr> decoded = Code::decode(in);
  if (!decoded) return 0;
  const Code& code = **decoded;

  Encoder out;
  code.encode(out);
  Decoder again(out.bytes());
  WEFT_CHECK(out.bytes().size() <= kMaxCodeBytes &&
             (*Code::decode(again))->matrix() == code.matrix());

  // The bytes that are left say what is lost and what is dirty.
  Request request;
  for (u32 i = 0; i < code.data_elements(); ++i) request.read.set(i);
  for (u64 i = in.fixed(1) % 8; i > 0; --i) request.lost.set(in.fixed(2) % code.positions());
  for (u64 i = in.fixed(1) % 8; i > 0; --i) request.dirty.set(in.fixed(2) % code.data_elements());
  WEFT_CHECK(Planner(*decoded).plan(request)->unreadable.any() != code.survives(request.lost));
  return 0;
}
