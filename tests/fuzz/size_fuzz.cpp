// Any text is a size or a time within range, or an error; and a size that is shown reads back.
#include "lib/base/text.h"

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  const std::string_view text(reinterpret_cast<const char*>(data), size);
  if (const Result<u64> bytes = parse_size(text)) {
    const Result<u64> exact = parse_size(std::to_string(*bytes));
    WEFT_CHECK(exact && *exact == *bytes);
    const Result<u64> rounded = parse_size(format_size(*bytes / 2));
    WEFT_CHECK(rounded && *rounded <= *bytes && *rounded >= *bytes / 4);
  }
  if (const Result<double> seconds = parse_seconds(text)) {
    WEFT_CHECK(*seconds >= 0 && parse_seconds(format_seconds(*seconds)).ok());
  }
  return 0;
}
