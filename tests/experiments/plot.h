// A grid of line charts, as SVG.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "lib/base/units.h"

namespace weft::sim {

struct Panel {
  std::string title{};
  std::vector<std::vector<double>> lines;  // For each name, a y for each x; or nothing.
};

// Its words are the program's own, and are not escaped.
struct Figure {
  std::string title{};
  std::vector<std::string> names;  // At most five.
  std::span<const u32> xs;         // Ascending.
  size_t columns = 1;
  std::vector<Panel> panels;  // Row by row. Those of a column share their scale.

  [[nodiscard]] std::string svg() const;
};

}  // namespace weft::sim
