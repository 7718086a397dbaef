// Layouts that lay stripes along rows and only permute the columns: RAID-5's two, RAID-4's, and
// the pseudo-random one, after Merchant and Yu.
#include <algorithm>

#include "lib/base/random.h"
#include "lib/layout/family.h"

namespace weft {
namespace {

constexpr u64 kRandomSeed = 1;
constexpr u64 kRandomBands = 16384;

// Row 0 has strip 0 on slot `first`, and the spares after the checks. Each row moves `step` on.
Arrangement rotated(const LayoutSpec& spec, u32 first, u32 step) {
  Arrangement result;
  result.pattern = wrapped_rows(spec);
  for (u32 column = 0; column < spec.members; ++column) {
    result.bases.push_back(static_cast<u8>((column + spec.width + first) % spec.members));
  }
  if (step != 0) result.shifts = rotations(spec.members, step);
  return result;
}

std::optional<Arrangement> left_symmetric(const LayoutSpec& spec, ConstBytes /*table*/) {
  return rotated(spec, 0, spec.members - 1);
}

std::optional<Arrangement> right_symmetric(const LayoutSpec& spec, ConstBytes /*table*/) {
  return rotated(spec, spec.parity + spec.spares, 1);
}

std::optional<Arrangement> fixed(const LayoutSpec& spec, ConstBytes /*table*/) {
  return rotated(spec, 0, 0);
}

std::optional<Arrangement> shuffled(const LayoutSpec& spec, ConstBytes /*table*/) {
  Arrangement result;
  result.pattern = wrapped_rows(spec);
  const Permutations start = identity(spec.members);
  for (u64 band = 0; band < kRandomBands; ++band) {
    Random random(Random(kRandomSeed + band).next());
    result.bases.insert(result.bases.end(), start.begin(), start.end());
    const Bytes base = Bytes(result.bases).last(spec.members);
    for (u32 i = spec.members - 1; i > 0; --i) std::swap(base[i], base[random.below(i + 1)]);
  }
  return result;
}

}  // namespace

const LayoutFamily kLeftSymmetric{.name = "left-symmetric",
                                  .summary = "RAID-5's usual rotation",
                                  .full_width = true,
                                  .arrange = left_symmetric};
const LayoutFamily kRightSymmetric{.name = "right-symmetric",
                                   .summary = "RAID-5's rotation, the other way",
                                   .full_width = true,
                                   .arrange = right_symmetric};
const LayoutFamily kFixed{.name = "fixed",
                          .summary = "RAID-4: every strip keeps its member",
                          .full_width = true,
                          .arrange = fixed};
const LayoutFamily kRandom{.name = "random",
                           .summary = "a pseudo-random permutation for each band",
                           .has_spares = true,
                           .arrange = shuffled};

}  // namespace weft
