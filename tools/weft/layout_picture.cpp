#include "tools/weft/layout_picture.h"

#include <algorithm>
#include <array>
#include <bit>

#include "lib/layout/domains.h"

namespace weft {
namespace {

constexpr std::string_view kCheckLetters = "PQRSTUVW";

struct Hue {
  int terminal;  // Of the 256 colours.
  std::string_view light;
  std::string_view dark;
};
constexpr std::array<Hue, 10> kHues{{{153, "#bfdbfe", "#1d4ed8"},
                                     {223, "#fed7aa", "#c2410c"},
                                     {157, "#bbf7d0", "#15803d"},
                                     {218, "#fbcfe8", "#be185d"},
                                     {229, "#fef08a", "#a16207"},
                                     {183, "#ddd6fe", "#6d28d9"},
                                     {123, "#99f6e4", "#0f766e"},
                                     {217, "#fca5a5", "#b91c1c"},
                                     {191, "#d9f99d", "#4d7c0f"},
                                     {252, "#cbd5e1", "#475569"}}};

bool is_check(const LayoutSpec& spec, const Grid::Content& item) {
  return item.strip >= spec.width - spec.parity;
}

std::string label_of(const LayoutSpec& spec, const Grid::Content& item) {
  if (item.use != Grid::Use::kStrip) return item.use == Grid::Use::kSpare ? "spare" : "-";
  if (!is_check(spec, item) || spec.parity > kCheckLetters.size()) {
    return fmt::format("{}.{}", item.stripe, item.strip);
  }
  return fmt::format("{}.{}", item.stripe, kCheckLetters[item.strip + spec.parity - spec.width]);
}

size_t widest_label(const LayoutSpec& spec, const Grid& grid) {
  size_t widest = 3;
  for (const Grid::Content& item : grid.items)
    widest = std::max(widest, label_of(spec, item).size());
  return widest;
}

std::string key_of(const LayoutSpec& spec, const Grid& grid) {
  std::string key = "Columns are members. 3.0 is strip 0 of stripe 3";
  if (spec.parity > 0) {
    const Grid::Content check{3, static_cast<u8>(spec.width - spec.parity), Grid::Use::kStrip};
    key += fmt::format("; {} is its {}check strip", label_of(spec, check),
                       spec.parity > 1 ? "first " : "");
  }
  if (std::ranges::count(grid.items, Grid::Use::kNone, &Grid::Content::use) > 0)
    key += "; - is unused";
  return key + ".";
}

// The length of the UTF-8 character that `text` starts with, or 0 if XML does not allow it.
size_t character_length(std::string_view text) {
  const auto lead = static_cast<u8>(text[0]);
  if (lead < 0x80) return lead >= ' ' ? 1 : 0;
  const auto length = static_cast<size_t>(std::countl_one(lead));
  if (length < 2 || length > std::min<size_t>(4, text.size())) return 0;
  u32 code = lead & (0x7f >> length);
  for (const char next : text.substr(1, length - 1)) {
    if ((next & 0xc0) != 0x80) return 0;
    code = code << 6 | (next & 0x3f);
  }
  constexpr std::array<u32, 5> kLeast{0, 0, 0x80, 0x800, 0x10000};
  const bool barred = (code >= 0xd800 && code < 0xe000) || code == 0xfffe || code == 0xffff;
  return code >= kLeast[length] && code < 0x110000 && !barred ? length : 0;
}

std::string escape_xml(std::string_view text) {
  std::string escaped;
  while (!text.empty()) {
    const size_t length = character_length(text);
    if (std::string_view("&<>\"").find(text[0]) != std::string_view::npos) {
      escaped += fmt::format("&#{};", int{text[0]});
    } else {
      escaped += length > 0 ? text.substr(0, length) : "?";
    }
    text.remove_prefix(std::max<size_t>(length, 1));
  }
  return escaped;
}

constexpr size_t kMargin = 20;
constexpr size_t kLine = 22;    // The height of a cell or a line of text.
constexpr size_t kLetter = 8;   // At least the width of one in the monospaced font.
constexpr size_t kGutter = 56;  // For the numbers of the rows.

std::string svg_text(size_t x, size_t y, std::string_view text, std::string_view attributes = "") {
  return fmt::format("<text x=\"{}\" y=\"{}\" {}>{}</text>\n", x, y + 15, attributes,
                     escape_xml(text));
}

std::string svg_cell(const LayoutSpec& spec, const Grid::Content& item, size_t x, size_t y,
                     size_t width) {
  const Hue& hue = kHues[item.stripe % kHues.size()];
  const bool strip = item.use == Grid::Use::kStrip;
  const bool check = strip && is_check(spec, item);
  std::string_view fill = check ? hue.dark : hue.light;
  if (!strip) fill = "white";
  std::string_view ink = check ? "white" : "#0f172a";
  if (!strip) ink = "#64748b";
  return fmt::format(
             R"(<rect x="{}" y="{}" width="{}" height="{}" rx="3" fill="{}"{}/>)", x + 1, y + 1,
             width - 2, kLine - 2, fill,
             item.use == Grid::Use::kSpare ? R"( stroke="#94a3b8" stroke-dasharray="3 2")" : "") +
         svg_text(x + width / 2, y, label_of(spec, item),
                  fmt::format(R"(text-anchor="middle" fill="{}")", ink));
}

// For each slot, the first `letters` bytes of its domain's label, in whole characters.
std::vector<std::string> domain_headings(const LayoutSpec& spec, size_t letters) {
  std::vector<std::string> headings;
  if (spec.domains.empty()) return headings;
  for (const u32 index : domain_indices(spec)) {
    const std::string& label = spec.domains[index].label;
    size_t length = std::min(letters, label.size());
    while (length > 0 && (label[length] & 0xc0) == 0x80) --length;
    headings.push_back(label.substr(0, length));
  }
  return headings;
}

// Columns widen a little for the domains' labels, which often differ only at the end.
size_t column_letters(const LayoutSpec& spec, const Grid& grid) {
  size_t letters = widest_label(spec, grid);
  for (const std::string& heading : domain_headings(spec, 12)) {
    letters = std::max(letters, heading.size());
  }
  return letters;
}

}  // namespace

std::string draw_table(const LayoutSpec& spec, const Grid& grid, bool colour) {
  const size_t letters = column_letters(spec, grid);
  std::string out;
  if (!spec.domains.empty()) {
    out += "domain";
    for (const std::string& heading : domain_headings(spec, letters)) {
      out += fmt::format(" {:>{}}", heading, letters);
    }
    out += '\n';
  }
  out += "  slot";
  for (u32 slot = 0; slot < spec.members; ++slot) out += fmt::format(" {:>{}}", slot, letters);
  for (u64 row = 0; row < grid.rows; ++row) {
    out += fmt::format("\n{:>6}", row == 0 ? "row 0" : std::to_string(row));
    for (u32 slot = 0; slot < spec.members; ++slot) {
      const Grid::Content& item = grid.at(row, slot);
      const std::string label = fmt::format("{:>{}}", label_of(spec, item), letters);
      out += !colour || item.use != Grid::Use::kStrip
                 ? " " + label
                 : fmt::format(" \x1b[38;5;16;48;5;{}m{}\x1b[0m",
                               kHues[item.stripe % kHues.size()].terminal, label);
    }
  }
  return out + "\n" + key_of(spec, grid) + "\n";
}

std::string draw_svg(const LayoutSpec& spec, const Grid& grid, const std::string& title,
                     const std::vector<std::string>& notes) {
  const size_t letters = column_letters(spec, grid);
  const size_t cell = letters * kLetter + 10;
  const auto left = [&](u32 slot) { return kMargin + kGutter + slot * cell; };
  constexpr std::string_view kHeading = R"(text-anchor="middle" fill="#475569")";
  constexpr std::string_view kSide = R"(text-anchor="end" fill="#475569")";
  const size_t side = kMargin + kGutter - kLetter;

  std::string body = svg_text(kMargin, kMargin, title, R"(font-weight="bold")");
  size_t y = kMargin + kLine * 3 / 2;
  if (const std::vector<std::string> headings = domain_headings(spec, letters); !headings.empty()) {
    body += svg_text(side, y, "domain", kSide);
    for (u32 slot = 0; slot < spec.members; ++slot) {
      body += svg_text(left(slot) + cell / 2, y, headings[slot], kHeading);
    }
    y += kLine;
  }
  body += svg_text(side, y, "slot", kSide);
  for (u32 slot = 0; slot < spec.members; ++slot) {
    body += svg_text(left(slot) + cell / 2, y, std::to_string(slot), kHeading);
  }
  for (u64 row = 0; row < grid.rows; ++row) {
    y += kLine;
    body += svg_text(side, y, row == 0 ? "row 0" : std::to_string(row), kSide);
    for (u32 slot = 0; slot < spec.members; ++slot) {
      body += svg_cell(spec, grid.at(row, slot), left(slot), y, cell);
    }
  }
  y += kLine * 3 / 2;
  const std::string key = key_of(spec, grid);
  body += svg_text(kMargin, y, key);
  size_t longest = std::max(title.size(), key.size());
  for (const std::string& note : notes) {
    y += kLine * 4 / 5;
    body += svg_text(kMargin, y, note, R"(xml:space="preserve")");
    longest = std::max(longest, note.size());
  }
  return fmt::format(
      "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{0}\" height=\"{1}\" viewBox=\"0 0 {0} "
      "{1}\" font-family=\"monospace\" font-size=\"12\" fill=\"#0f172a\">\n<title>{2}</title>\n"
      "<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{3}</svg>\n",
      std::max(left(spec.members), kMargin + longest * kLetter) + kMargin, y + kLine + kMargin,
      escape_xml(title), body);
}

}  // namespace weft
