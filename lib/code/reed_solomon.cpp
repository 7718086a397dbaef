// Codes from Vandermonde and Cauchy matrices.
#include "lib/code/families.h"
#include "lib/code/field.h"

namespace weft {
namespace {

u8 cauchy(u32 data_strips, u32 row, u32 column) {
  return field::inverse(static_cast<u8>((data_strips + row) ^ column));
}

// In GF(2^bits), for 4 or 8 bits.
u32 twice(u32 value, u32 bits) {
  const u32 polynomial = bits == 4 ? 0x13 : 0x11d;
  return (value << 1) ^ (value >> (bits - 1) != 0 ? polynomial : 0);
}

u32 inverse_in(u32 value, u32 bits) {
  if (bits == 8) return field::inverse(static_cast<u8>(value));
  u32 inverse = 1;
  for (; value != 1; value = twice(value, bits)) inverse = twice(inverse, bits);
  return inverse;
}

}  // namespace

// The first check is always plain XOR. Powers of two give RAID-6's Q, but are MDS only up to three
// checks; a Cauchy matrix stays MDS when its columns are scaled.
Matrix reed_solomon(CodeShape shape) {
  Matrix matrix = shape.systematic();
  const u32 k = shape.data_strips();
  for (u32 i = 0; i < shape.losses; ++i) {
    for (u32 j = 0; j < k; ++j) {
      add_entry(matrix.at(k + i, 0), j,
                shape.losses <= 3
                    ? field::power_of_two(i * j)
                    : field::multiply(cauchy(k, i, j), field::inverse(cauchy(k, 0, j))));
    }
  }
  return matrix;
}

Matrix cauchy_bits(CodeShape shape) {
  Matrix matrix = shape.systematic();
  const u32 k = shape.data_strips();
  const u32 bits = shape.elements;
  for (u32 i = 0; i < shape.losses; ++i) {
    for (u32 j = 0; j < k; ++j) {
      u32 product = inverse_in((k + i) ^ j, bits);
      for (u32 c = 0; c < bits; ++c, product = twice(product, bits)) {
        for (u32 r = 0; r < bits; ++r)
          add_entry(matrix.at(k + i, r), j * bits + c, product >> r & 1);
      }
    }
  }
  return matrix;
}

Matrix dispersal(CodeShape shape) {
  const u32 k = shape.data_strips();
  Matrix matrix = Matrix::blank(shape.width, 1, k, shape.losses);
  for (u32 i = 0; i < shape.width; ++i) {
    for (u32 j = 0; j < k; ++j) add_entry(matrix.at(i, 0), j, cauchy(k, i, j));
  }
  return matrix;
}

}  // namespace weft
