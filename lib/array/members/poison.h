// A sector whose contents are lost is stored as a pattern that reads as an error.
//
// As ordinary data it has the code's redundancy, moves with rebuilds and migrations, heals when it
// is overwritten, and lets the rest of its stripe have valid parity again. The pattern depends on
// a secret in the labels and on the sector's address, so no client's data is taken for it.
#pragma once

#include <cstring>

#include "lib/base/random.h"
#include "lib/base/units.h"

namespace weft {

inline void poison(u64 secret, ArrayOffset offset, Bytes sectors) {
  for (size_t at = 0; at < sectors.size(); at += kSectorSize) {
    Random random(secret ^ (offset.value + at));
    for (size_t i = 0; i < kSectorSize; i += sizeof(u64)) {
      const u64 word = i == 0 ? secret : random.next();
      std::memcpy(&sectors[at + i], &word, sizeof word);
    }
  }
}

[[gnu::noinline]] inline bool matches_pattern(u64 secret, ArrayOffset offset, const u8* sector) {
  u8 pattern[kSectorSize];  // NOLINT(modernize-avoid-c-arrays)
  poison(secret, offset, pattern);
  return std::memcmp(sector, pattern, kSectorSize) == 0;
}

// Every sector that is read passes here, and its first word nearly always settles it.
inline bool is_poisoned(u64 secret, ArrayOffset offset, const u8* sector) {
  return std::memcmp(sector, &secret, sizeof secret) == 0 &&
         matches_pattern(secret, offset, sector);
}

}  // namespace weft
