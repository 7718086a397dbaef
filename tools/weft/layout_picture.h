// A layout's first rows, drawn for the terminal or as SVG.
#pragma once

#include <string>
#include <vector>

#include "lib/layout/balance.h"

namespace weft {

// With a key below it. Colour is by stripe.
std::string draw_table(const LayoutSpec& spec, const Grid& grid, bool colour);

// A whole document, with `notes` as lines of text below the key.
std::string draw_svg(const LayoutSpec& spec, const Grid& grid, const std::string& title,
                     const std::vector<std::string>& notes);

}  // namespace weft
