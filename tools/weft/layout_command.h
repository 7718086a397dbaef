// weft layout: draws a layout and scores it.
#pragma once

#include <string>

#include "tools/weft/geometry_flags.h"

namespace weft {

struct LayoutOptions {
  std::string members;        // --members
  std::string member_size{};  // --member-size
  GeometryFlags geometry{};
  bool table = false;   // --table: the whole period, not only its first rows
  std::string svg{};    // --svg FILE
  bool json = false;    // --json
  bool colour = false;  // Standard output is a terminal that wants colour.
};

// Writes the picture, if one is asked for, and returns what to print.
Result<std::string> layout_command(const LayoutOptions& options);

}  // namespace weft
