// XOR codes with a strip of row parity and strips of diagonal parity. Rows count modulo a prime p.
// Where a strip has p - 1 elements, row p - 1 is imaginary and holds zeros.
#include "lib/code/families.h"

namespace weft {
namespace {

// Adds the data element in `row` of `strip` to a check.
void add_cell(Entries& check, CodeShape shape, u32 row, u32 strip) {
  if (row < shape.elements) add_entry(check, strip * shape.elements + row);
}

// Adds the line that starts in `row` of the first strip and goes down `step` rows a strip.
void add_line(Entries& check, CodeShape shape, u32 p, u32 row, u32 step) {
  for (u32 j = 0; j < shape.data_strips(); ++j) add_cell(check, shape, (row + step * j) % p, j);
}

// Each check strip holds the lines of its step.
Matrix lines(CodeShape shape, u32 p, std::initializer_list<u32> steps) {
  Matrix matrix = shape.systematic();
  for (u32 check = 0; check < shape.losses; ++check) {
    for (u32 i = 0; i < shape.elements; ++i) {
      add_line(matrix.at(shape.data_strips() + check, i), shape, p, i, std::data(steps)[check]);
    }
  }
  return matrix;
}

// The same, with the line that has no check of its own added to all the others.
Matrix adjusted_lines(CodeShape shape, u32 p, std::initializer_list<u32> steps) {
  Matrix matrix = lines(shape, p, steps);
  for (u32 check = 1; check < shape.losses; ++check) {
    for (u32 i = 0; i < shape.elements; ++i) {
      add_line(matrix.at(shape.data_strips() + check, i), shape, p, p - 1, std::data(steps)[check]);
    }
  }
  return matrix;
}

}  // namespace

Matrix evenodd(CodeShape shape) {
  const u32 p = shape.elements + 1;
  return adjusted_lines(shape, p, {0, p - 1, p - 2});
}

Matrix star(CodeShape shape) {
  const u32 p = shape.elements + 1;
  return adjusted_lines(shape, p, {0, p - 1, 1});
}

Matrix rdp(CodeShape shape) {
  const u32 p = shape.elements + 1;
  Matrix matrix = lines(shape, p, {0, p - 1});
  for (u32 i = 0; i < shape.elements; ++i) {
    add_line(matrix.at(shape.width - 1, i), shape, p, i + 1, 0);
  }
  return matrix;
}

Matrix blaum_roth(CodeShape shape) {
  const u32 p = shape.elements + 1;
  Matrix matrix = lines(shape, p, {0, 1});
  for (u32 j = 1; j < shape.data_strips(); ++j) {
    Entries& check = matrix.at(shape.width - 1, p - 1 - j);
    add_cell(check, shape, j - 1, j);
    add_cell(check, shape, (j * (p + 1) / 2 - 1) % p, j);
  }
  return matrix;
}

Matrix liberation(CodeShape shape) {
  const u32 p = shape.elements;
  Matrix matrix = lines(shape, p, {0, 1});
  for (u32 j = 1; j < shape.data_strips(); ++j) {
    const u32 y = j * (p - 1) / 2 % p;
    add_cell(matrix.at(shape.width - 1, y), shape, (y + j - 1) % p, j);
  }
  return matrix;
}

}  // namespace weft
