// Arithmetic in GF(256), polynomial 0x11D. Addition is XOR.
#pragma once

#include <vector>

#include "lib/base/units.h"

namespace weft::field {

u8 multiply(u8 a, u8 b);
u8 inverse(u8 a);
u8 power_of_two(u32 exponent);

// A dense vector. Its size is a multiple of kVectorUnit.
using Vector = std::vector<u8>;
inline constexpr size_t kVectorUnit = 16;

inline Vector zeros(size_t size) { return Vector(round_up(size, kVectorUnit)); }

// sum += factor * term
void add_multiple(Vector& sum, u8 factor, const Vector& term);

}  // namespace weft::field
