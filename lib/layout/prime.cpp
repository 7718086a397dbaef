// PRIME and RELPR (Alvarez, Burkhard, Stockmeyer and Cristian). Data runs along the rows of a band,
// its checks follow in rows of their own, and each band multiplies the columns by another unit
// modulo their count. RELPR's shift for counts that are not prime is a reconstruction.
#include <numeric>

#include "lib/layout/family.h"
#include "lib/layout/finite_field.h"

namespace weft {
namespace {

std::optional<std::string> prime_lacks(const LayoutSpec& spec) {
  if (is_prime(spec.members - spec.spares)) return std::nullopt;
  return "a prime number of members besides the spares";
}

std::optional<Arrangement> arrange_primes(const LayoutSpec& spec, ConstBytes /*table*/) {
  const u32 columns = spec.members - spec.spares;
  const u32 data = spec.width - spec.parity;
  Arrangement result;
  for (u32 stripe = 0; stripe < columns; ++stripe) {
    const u32 shift = stripe / (columns / std::gcd(columns, data));
    for (u32 strip = 0; strip < spec.width; ++strip) {
      const u32 unit = stripe * data + strip;
      result.pattern.add(spec.spares + (unit + shift) % columns,
                         strip < data ? unit / columns : strip);
    }
  }
  for (u32 factor = 1; factor < columns; ++factor) {
    if (std::gcd(factor, columns) != 1) continue;
    for (u32 x = 0; x < spec.members; ++x) {
      const u32 slot = x < spec.spares ? x : spec.spares + (x - spec.spares) * factor % columns;
      result.bases.push_back(static_cast<u8>(slot));
    }
  }
  result.shifts = spare_rotations(spec);
  return result;
}

}  // namespace

const LayoutFamily kPrime{.name = "prime",
                          .summary = "PRIME: near-perfect read parallelism",
                          .lacks = prime_lacks,
                          .arrange = arrange_primes};
const LayoutFamily kRelpr{
    .name = "relpr", .summary = "RELPR: PRIME for any member count", .arrange = arrange_primes};

}  // namespace weft
