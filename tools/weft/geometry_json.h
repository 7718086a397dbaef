// The JSON of weft layout and weft model. Each function gives one line.
#pragma once

#include <string>

#include "lib/layout/score.h"
#include "lib/model/forecast.h"

namespace weft {

std::string geometry_json(const Geometry& geometry);
std::string layout_json(const Geometry& geometry, const LayoutScore& score, const Grid& grid);
std::string forecast_json(const Forecast& forecast);
// The default geometry's figures, with the candidates beside them.
std::string comparison_json(const Comparison& comparison);

}  // namespace weft
