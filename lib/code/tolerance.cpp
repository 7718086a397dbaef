#include "lib/code/tolerance.h"

#include <algorithm>
#include <numeric>

namespace weft {
namespace {

constexpr u64 kSteps = 1'000'000'000;

enum class Survival : u8 { kAllSurvive, kOneIsFatal, kTooMany };

// No code survives losing more than its redundancy, or every strip that knows of some element.
u32 upper_bound(const Code& code) {
  std::vector<Bits> strips(code.data_elements());
  for (u32 position = 0; position < code.positions(); ++position) {
    for (const Entry entry : code.column(position)) {
      strips[entry.index].set(position / code.elements());
    }
  }
  u32 most = (code.positions() - code.data_elements()) / code.elements();
  for (const Bits& holders : strips) most = std::min(most, holders.count() - 1);
  return most;
}

// Steps to the next ascending set of numbers below `limit`.
bool next_set(std::vector<u32>& set, u32 limit) {
  size_t i = set.size();
  while (i > 0 && set[i - 1] == limit - (set.size() - i) - 1) --i;
  if (i == 0) return false;
  std::iota(set.begin() + static_cast<ptrdiff_t>(i) - 1, set.end(), set[i - 1] + 1);
  return true;
}

// Roughly the nanoseconds that Code::survives() takes.
u64 steps_per_set(const Code& code, u32 losses) {
  u64 unknowns = u64{losses} * code.elements();
  for (u32 data = 0; data < code.data_elements(); ++data) unknowns += code.home(data) ? 0 : 1;
  unknowns = std::min<u64>(unknowns, code.data_elements());
  const u64 per_unknown =
      50 + code.data_elements() + unknowns * std::min<u64>(10 + unknowns, 50) / 2;
  return 100 + 5 * u64{code.positions()} + unknowns * per_unknown;
}

Survival try_all(const Code& code, u32 losses, u64& steps) {
  const u64 each = steps_per_set(code, losses);
  std::vector<u32> strips(losses);
  std::iota(strips.begin(), strips.end(), 0);
  Bits lost;
  do {
    if (steps < each) return Survival::kTooMany;
    steps -= each;
    lost.clear();
    for (const u32 strip : strips) {
      for (u32 row = 0; row < code.elements(); ++row) lost.set(strip * code.elements() + row);
    }
    if (!code.survives(lost)) return Survival::kOneIsFatal;
  } while (next_set(strips, code.width()));
  return Survival::kAllSurvive;
}

}  // namespace

Tolerance find_tolerance(const Code& code) {
  // Good codes meet the bound, and then the smaller sets need no trying.
  const u32 most = upper_bound(code);
  u64 steps = kSteps / 2;
  const Survival at_most = try_all(code, most, steps);
  if (at_most == Survival::kAllSurvive) return {most};
  steps += kSteps / 2;
  for (u32 losses = 1; losses < most; ++losses) {
    const Survival survival = try_all(code, losses, steps);
    if (survival != Survival::kAllSurvive) return {losses - 1, survival == Survival::kOneIsFatal};
  }
  return {most - 1, at_most == Survival::kOneIsFatal};
}

}  // namespace weft
