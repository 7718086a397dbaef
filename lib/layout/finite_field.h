// Finite fields of up to 255 elements. An element's digits in the prime base are the coefficients
// of a polynomial.
#pragma once

#include <vector>

#include "lib/layout/arrangement.h"

namespace weft {

u32 least_factor(u32 number);
inline bool is_prime(u32 number) { return number > 1 && least_factor(number) == number; }
bool is_prime_power(u32 number);

// For each s, the addition of s in GF(order): digit by digit, without carries.
Permutations field_sums(u32 order);

// The powers 0 to order - 2 of a primitive element; for a prime order, of the least.
std::vector<u8> field_powers(u32 order);

// `elements` times each element but 0, one list after another, starting with times 1.
std::vector<u8> field_multiples(ConstBytes elements, u32 order);

}  // namespace weft
