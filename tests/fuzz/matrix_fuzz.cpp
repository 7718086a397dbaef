// Any bytes as a matrix file give a one-line error, or a code that can be stored and read back.
#include "lib/base/text_file.h"
#include "lib/code/code.h"
#include "lib/code/matrix_file.h"

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  const Result<std::string> text = decode_text({reinterpret_cast<const char*>(data), size});
  const Result<Matrix> matrix = text ? parse_matrix(*text) : text.error();
  if (!matrix) {
    const std::string& message = matrix.error().message;
    WEFT_CHECK(message.starts_with("line ") && message.find('\n') == std::string::npos);
    return 0;
  }
  Encoder out;
  Code("file:fuzz", *matrix).encode(out);
  Decoder in(out.bytes());
  const Result<CodePtr> stored = Code::decode(in);
  WEFT_CHECK(stored && in.done() && (*stored)->matrix() == *matrix);
  return 0;
}
