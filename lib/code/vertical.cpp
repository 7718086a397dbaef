// XOR codes in which every strip holds data, then parity.
#include <array>

#include "lib/code/families.h"

namespace weft {

Matrix xcode(CodeShape shape) {
  const u32 p = shape.width;
  const u32 rows = p - 2;
  Matrix matrix = Matrix::blank(p, p, p * rows, shape.losses);
  for (u32 j = 0; j < p; ++j) {
    for (u32 i = 0; i < rows; ++i) {
      add_entry(matrix.at(j, i), j * rows + i);
      add_entry(matrix.at(j, rows), (j + i + 2) % p * rows + i);
      add_entry(matrix.at(j, rows + 1), (j + p - i - 2) % p * rows + i);
    }
  }
  return matrix;
}

Matrix weaver(CodeShape shape) {
  const u32 n = shape.width;
  std::array<u32, 3> distances = {1, 2};
  if (shape.losses == 3) distances = n == 7 ? std::array{3U, 4U, 6U} : std::array{2U, 3U, 4U};
  Matrix matrix = Matrix::blank(n, 2, n, shape.losses);
  for (u32 j = 0; j < n; ++j) {
    add_entry(matrix.at(j, 0), j);
    for (u32 i = 0; i < shape.losses; ++i) add_entry(matrix.at(j, 1), (j + distances[i]) % n);
  }
  return matrix;
}

}  // namespace weft
