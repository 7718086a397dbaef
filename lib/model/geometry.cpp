#include "lib/model/geometry.h"

#include <algorithm>

namespace weft {
namespace {

u64 nearest_multiple(u64 value, u64 unit) {
  return std::max(round_down(value + unit / 2, unit), unit);
}

}  // namespace

u64 strip_for(const Code& code, u64 wanted) {
  const u64 unit = code.elements() * kBlockSize;
  return std::min(nearest_multiple(wanted, unit), round_down(kMaxStripeBytes / code.width(), unit));
}

u32 strips_in_tile(u64 tile, u64 strip) {
  return static_cast<u32>(nearest_multiple(tile, strip) / strip);
}

}  // namespace weft
