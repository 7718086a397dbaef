// Any text is a size or a time within range, or an error; and what is shown reads back.
#include <cmath>

#include "lib/base/text.h"

namespace weft {
namespace {

// To the three significant digits that are shown. `least` is the smallest step that can be read.
bool agree(double read_back, double value, double least) {
  return std::abs(read_back - value) <= 0.00501 * value + least;
}

void check_size(u64 bytes) {
  const Result<u64> exact = parse_size(std::to_string(bytes));
  WEFT_CHECK(exact && *exact == bytes);
  const std::string shown = format_size(bytes);
  if (shown == "8 EiB") return;  // Rounded up, out of range.
  const Result<u64> again = parse_size(shown);
  WEFT_CHECK(again && agree(static_cast<double>(*again), static_cast<double>(bytes), 1));
  const Result<u64> settled = parse_size(format_size(*again));
  WEFT_CHECK(settled && *settled == *again);
}

void check_time(double seconds) {
  const Result<double> again = parse_seconds(format_seconds(seconds));
  WEFT_CHECK(seconds >= 0 && again && agree(*again, seconds, 1e-300));
}

}  // namespace
}  // namespace weft

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  const std::string_view text(reinterpret_cast<const char*>(data), size);
  if (const Result<u64> bytes = parse_size(text)) check_size(*bytes);
  if (const Result<double> seconds = parse_seconds(text)) check_time(*seconds);
  return 0;
}
