// Codes that keep copies. The originals come first and their copies after, in the same order.
#include "lib/code/families.h"

namespace weft {
namespace {

Matrix repeat(const Matrix& one, u32 times) {
  Matrix matrix =
      Matrix::blank(one.width * times, 1, one.data_elements, (one.tolerance + 1) * times - 1);
  for (u32 strip = 0; strip < matrix.width; ++strip) {
    matrix.columns[strip] = one.columns[strip % one.width];
  }
  return matrix;
}

}  // namespace

Matrix mirror(CodeShape shape) { return repeat(reed_solomon({1, 1, 0}), shape.width); }
Matrix raid10(CodeShape shape) { return repeat(reed_solomon({shape.width / 2, 1, 0}), 2); }
Matrix raid51(CodeShape shape) { return repeat(reed_solomon({shape.width / 2, 1, 1}), 2); }

}  // namespace weft
