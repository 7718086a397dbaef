// The built-in codes. Each function may assume a shape that the table in catalog.cpp allows.
// docs/codes.md lists them with their sources.
#pragma once

#include "lib/code/matrix.h"

namespace weft {

struct Shape {
  u32 width = 0;
  u32 elements = 0;
  u32 losses = 0;  // To tolerate.

  [[nodiscard]] u32 data_strips() const { return width - losses; }
  [[nodiscard]] Matrix systematic() const { return Matrix::systematic(width, elements, losses); }
};

// reed_solomon.cpp
Matrix reed_solomon(Shape shape);
Matrix cauchy_bits(Shape shape);
Matrix dispersal(Shape shape);

// mirror.cpp
Matrix mirror(Shape shape);
Matrix raid10(Shape shape);
Matrix raid51(Shape shape);

// diagonal.cpp
Matrix evenodd(Shape shape);
Matrix star(Shape shape);
Matrix rdp(Shape shape);
Matrix blaum_roth(Shape shape);
Matrix liberation(Shape shape);

// vertical.cpp
Matrix xcode(Shape shape);
Matrix weaver(Shape shape);

// spidre.cpp: `outer` with parity inside each strip, and the elements that a strip then has.
Matrix spidre(const Matrix& outer);
u32 spidre_elements(u32 outer_elements);

}  // namespace weft
