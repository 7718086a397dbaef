#include "tests/experiments/plot.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

namespace weft::sim {
namespace {

constexpr std::array kColours = {"#0072b2", "#e69f00", "#009e73", "#cc79a7", "#000000"};
constexpr std::array kDashes = {"none", "6 2", "none", "6 2", "2 2"};
constexpr double kPlotWidth = 170;
constexpr double kPlotHeight = 150;
constexpr double kMargin = 45;

std::string svg_text(double x, double y, const char* anchor, const std::string& words) {
  return fmt::format("<text x='{:.0f}' y='{:.0f}' text-anchor='{}'>{}</text>\n", x, y, anchor,
                     words);
}

std::string svg_line(size_t index, const std::string& points) {
  return fmt::format("<path d='M{}' fill='none' stroke='{}' stroke-dasharray='{}'/>\n", points,
                     kColours.at(index), kDashes.at(index));
}

double column_top(const Figure& figure, size_t column) {
  double top = 1;
  for (size_t i = column; i < figure.panels.size(); i += figure.columns) {
    for (const std::vector<double>& line : figure.panels[i].lines) {
      for (const double y : line) top = std::max(top, y);
    }
  }
  return top;
}

std::string svg_panel(const Panel& panel, std::span<const u32> xs, double top) {
  double step = std::pow(10, std::floor(std::log10(top)));
  if (top < 3 * step) step /= 2;
  const int steps = static_cast<int>(std::ceil(top / step));
  const auto across = [&](u32 x) { return kPlotWidth * x / xs.back(); };
  const auto down = [&](double y) { return kPlotHeight * (1 - y / (steps * step)); };

  std::string out = svg_text(kPlotWidth / 2, -7, "middle", panel.title);
  for (int i = 0; i <= steps; ++i) {
    out += fmt::format("<path d='M0 {:.1f}h{}' stroke='#ddd' stroke-width='1'/>", down(i * step),
                       kPlotWidth);
    out += svg_text(-4, down(i * step) + 4, "end", fmt::format("{}", i * step));
  }
  for (u32 x = 0; x <= xs.back(); x += 5)
    out += svg_text(across(x), kPlotHeight + 14, "middle", std::to_string(x));
  for (size_t line = 0; line < panel.lines.size(); ++line) {
    std::string points;
    for (size_t i = 0; i < panel.lines[line].size(); ++i)
      points += fmt::format(" {:.1f},{:.1f}", across(xs[i]), down(panel.lines[line][i]));
    if (!points.empty()) out += svg_line(line, points);
  }
  return out;
}

}  // namespace

std::string Figure::svg() const {
  const auto left = [](size_t column) { return kMargin + (kPlotWidth + kMargin) * column; };
  const auto top = [](size_t row) { return 70 + (kPlotHeight + kMargin) * row; };
  std::string out = fmt::format(
      "<svg xmlns='http://www.w3.org/2000/svg' width='{}' height='{}' font-family='sans-serif' "
      "font-size='11' stroke-width='1.5'>\n<rect width='100%' height='100%' fill='white'/>\n",
      left(columns) - kMargin / 2, top(panels.size() / columns) - kMargin / 2);
  out += svg_text(kMargin, 18, "start", title);
  for (size_t i = 0; i < names.size(); ++i) {
    const double x = kMargin + 90.0 * i;
    out += svg_line(i, fmt::format("{} 34h24", x)) + svg_text(x + 28, 38, "start", names[i]);
  }
  for (size_t i = 0; i < panels.size(); ++i) {
    out += fmt::format("<g transform='translate({} {})'>\n{}</g>\n", left(i % columns),
                       top(i / columns), svg_panel(panels[i], xs, column_top(*this, i % columns)));
  }
  return out + "</svg>\n";
}

}  // namespace weft::sim
