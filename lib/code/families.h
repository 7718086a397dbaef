// The built-in codes. Each function may assume a shape that the table in catalog.cpp allows.
// docs/codes.md lists them with their sources.
#pragma once

#include "lib/code/matrix.h"

namespace weft {

struct CodeShape {
  u32 width = 0;
  u32 elements = 0;
  u32 losses = 0;  // To tolerate.

  [[nodiscard]] u32 data_strips() const { return width - losses; }
  [[nodiscard]] Matrix systematic() const { return Matrix::systematic(width, elements, losses); }
};

// reed_solomon.cpp
Matrix reed_solomon(CodeShape shape);
Matrix cauchy_bits(CodeShape shape);
Matrix dispersal(CodeShape shape);

// mirror.cpp
Matrix mirror(CodeShape shape);
Matrix raid10(CodeShape shape);
Matrix raid51(CodeShape shape);

// diagonal.cpp
Matrix evenodd(CodeShape shape);
Matrix star(CodeShape shape);
Matrix rdp(CodeShape shape);
Matrix blaum_roth(CodeShape shape);
Matrix liberation(CodeShape shape);

// vertical.cpp
Matrix xcode(CodeShape shape);
Matrix weaver(CodeShape shape);

// spidre.cpp: `outer` with parity inside each strip, and the elements that a strip then has.
Matrix spidre(const Matrix& outer);
u32 spidre_elements(u32 outer_elements);

}  // namespace weft
