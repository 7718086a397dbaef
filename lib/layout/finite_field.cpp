#include "lib/layout/finite_field.h"
#include "lib/base/check.h"

namespace weft {
namespace {

// a + factor * b, digit by digit.
u32 add_multiple(u32 a, u32 b, u32 factor, u32 prime) {
  u32 sum = 0;
  for (u32 place = 1; a > 0 || b > 0; a /= prime, b /= prime, place *= prime) {
    sum += (a + factor * b) % prime * place;
  }
  return sum;
}

}  // namespace

u32 least_factor(u32 number) {
  for (u32 factor = 2; factor * factor <= number; ++factor) {
    if (number % factor == 0) return factor;
  }
  return number;
}

bool is_prime_power(u32 number) {
  if (number < 2) return false;
  const u32 prime = least_factor(number);
  while (number % prime == 0) number /= prime;
  return number == 1;
}

Permutations field_sums(u32 order) {
  const u32 prime = least_factor(order);
  Permutations sums;
  for (u32 shift = 0; shift < order; ++shift) {
    for (u32 x = 0; x < order; ++x) {
      sums.push_back(static_cast<u8>(add_multiple(x, shift, 1, prime)));
    }
  }
  return sums;
}

std::vector<u8> field_powers(u32 order) {
  WEFT_CHECK(is_prime_power(order));
  const u32 prime = least_factor(order);
  // Tries each value for x^degree until the powers of x run through the whole field.
  for (u32 overflow = 1;; ++overflow) {
    std::vector<u8> powers;
    u32 power = 1;
    do {
      powers.push_back(static_cast<u8>(power));
      power = add_multiple(power * prime % order, overflow, power * prime / order, prime);
    } while (power != 1 && powers.size() < order);
    if (powers.size() == order - 1) return powers;
  }
}

std::vector<u8> field_multiples(ConstBytes elements, u32 order) {
  const std::vector<u8> powers = field_powers(order);
  std::vector<u32> logs(order);
  for (u32 i = 0; i < powers.size(); ++i) logs[powers[i]] = i;
  std::vector<u8> multiples;
  for (u32 i = 0; i < powers.size(); ++i) {
    for (const u8 x : elements) {
      multiples.push_back(x == 0 ? 0 : powers[(logs[x] + i) % powers.size()]);
    }
  }
  return multiples;
}

}  // namespace weft
