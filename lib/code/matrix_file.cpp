#include "lib/code/matrix_file.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <optional>

#include "lib/base/text.h"
#include "lib/base/text_file.h"
#include "lib/code/echelon.h"
#include "lib/code/tolerance.h"

namespace weft {
namespace {

using Cells = std::vector<std::string_view>;

constexpr std::string_view kSeparators = " \t,;|\"=:\v\f";

template <typename... Args>
Error at_line(u32 line, fmt::format_string<Args...> format, Args&&... args) {
  return fail(Errc::kInvalid, "line {}: {}", line,
              fmt::format(format, std::forward<Args>(args)...));
}

// A spreadsheet's error value looks like a comment, and would take the rest of its row with it.
size_t comment_start(std::string_view line) {
  const size_t at = std::min(line.find('#'), line.size());
  for (const char* error : {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"}) {
    if (line.substr(at).starts_with(error)) return line.size();
  }
  return at;
}

// Lower case, with no comment and no exotic spaces.
std::string tidy(std::string_view line) {
  std::string text = lower(line.substr(0, comment_start(line)));
  for (const std::string_view space :
       {"\xc2\xa0", "\xe2\x80\xaf", "\xe2\x80\x8b", "\xef\xbb\xbf"}) {
    for (size_t at = 0; (at = text.find(space, at)) != std::string::npos;) {
      text.replace(at, space.size(), space.size(), ' ');
    }
  }
  return text;
}

// Two commas or semicolons with nothing between make an empty cell, unless they begin or end the
// line: spreadsheets pad short lines. Tabs also align, so they never do.
Result<Cells> split(u32 number, std::string_view line) {
  Cells cells;
  char kind = 0;
  while (cells.size() <= kMaxMatrixColumns) {
    const size_t start = line.find_first_not_of(kSeparators);
    if (start == std::string_view::npos) break;
    const std::string_view gap = line.substr(0, start);
    if (!cells.empty() && gap.find('|') == std::string_view::npos) {
      const size_t mark = gap.find_first_of(",;");
      const char used = mark == std::string_view::npos ? ' ' : gap[mark];
      if (kind != 0 && kind != used) {
        return at_line(number,
                       "mixed separators could mean decimal commas or several rows; give one row a "
                       "line, with only spaces, only commas or only semicolons");
      }
      kind = used;
    }
    if (!cells.empty() && gap.find_first_of(",;") != gap.find_last_of(",;")) cells.emplace_back();
    line.remove_prefix(start);
    cells.push_back(line.substr(0, line.find_first_of(kSeparators)));
    line.remove_prefix(cells.back().size());
  }
  return cells;
}

// Whether a row has an empty cell before its first entry, and after its last.
struct EmptyEnds {
  bool first = false;
  bool last = false;
};

// Only the row's own separator makes one: rows of spaces may end in a semicolon. A tab at the
// start is an indent.
EmptyEnds empty_ends(std::string_view line, bool commented) {
  const size_t begin = line.find_first_not_of(kSeparators);
  const size_t end = line.find_last_not_of(kSeparators) + 1;
  const std::string_view entries = line.substr(begin, end - begin);
  for (const char separator : {',', ';', '\t'}) {
    if (entries.find(separator) == std::string_view::npos) continue;
    return {.first = separator != '\t' && line.find(separator) < begin,
            .last = !commented && line.find(separator, end) != std::string_view::npos};
  }
  return {};
}

// A whole number, also as numerical tools print one: "1.0", "1.000e+00".
std::optional<u32> parse_number(std::string_view cell, u32 most) {
  const bool hex = cell.starts_with("0x");
  if (hex) cell.remove_prefix(2);
  double value = 0;
  const char* end = cell.data() + cell.size();
  const auto [stop, error] = std::from_chars(
      cell.data(), end, value, hex ? std::chars_format::hex : std::chars_format::general);
  if (error != std::errc() || stop != end || value != std::floor(value)) return {};
  if (value < 0 || value > most) return {};
  return static_cast<u32>(value);
}

class Parser {
 public:
  Status take(u32 line, const Cells& cells, EmptyEnds ends) {
    if (cells[0] == "sep" && cells.size() == 1) return {};  // A spreadsheet's "sep=;".
    if (cells[0] == "elements") return take_directive(line, cells, 1, elements_);
    if (cells[0] == "width") return take_directive(line, cells, 1, width_);
    if (cells[0] == "tolerance") return take_directive(line, cells, 0, tolerance_);
    empty_columns_.first &= ends.first;
    empty_columns_.last &= ends.last;
    return take_row(line, cells);
  }

  Result<Matrix> finish(u32 last_line) {
    if (matrix_.columns.empty()) {
      return at_line(last_line,
                     "the file holds no matrix; give a line of numbers for each data element");
    }
    if ((empty_columns_.first || empty_columns_.last) && width_.line == 0) {
      return at_line(first_line_,
                     "the {} column is empty in every row; fill it in, or remove its separators",
                     empty_columns_.first ? "first" : "last");
    }
    WEFT_TRY(settle_shape());
    WEFT_TRY(settle_tolerance());
    return std::move(matrix_);
  }

 private:
  struct Directive {
    u32 value = 0;
    u32 line = 0;  // Zero if it is not given.
  };

  static Status take_directive(u32 line, const Cells& cells, u32 least, Directive& directive) {
    if (directive.line != 0) {
      return at_line(line, "{} was already given on line {}; remove one", cells[0], directive.line);
    }
    const std::optional<u32> value =
        cells.size() == 2 ? parse_number(cells[1], kMaxMatrixColumns) : std::nullopt;
    if (!value || *value < least) {
      return at_line(line, "{0} takes one number from {1} to {2}, as in '{0} 2'", cells[0], least,
                     kMaxMatrixColumns);
    }
    directive = {*value, line};
    return {};
  }

  Status take_row(u32 line, const Cells& cells) {
    if (cells.size() > kMaxMatrixColumns || matrix_.data_elements == kMaxMatrixRows) {
      return at_line(line, "the matrix is too large; the limit is {} rows of {} entries",
                     kMaxMatrixRows, kMaxMatrixColumns);
    }
    field::Vector row = field::zeros(cells.size());
    for (size_t i = 0; i < cells.size(); ++i) {
      const std::optional<u32> value = parse_number(cells[i], 255);
      if (!value) {
        return at_line(line, "entry {} is {}; write 0 to 255 or 0x00 to 0xff{}", i + 1,
                       cells[i].empty() ? "empty" : excerpt(cells[i]),
                       i == 0 ? ", and start a comment with '# '" : "");
      }
      row[i] = static_cast<u8>(*value);
    }
    if (matrix_.columns.empty()) {
      first_line_ = line;
      matrix_.columns.resize(cells.size());
      echelon_ = Echelon::over_first(cells.size());
    }
    if (cells.size() != matrix_.columns.size()) {
      return at_line(line, "{} entries, but line {} has {}; every row needs one for each position",
                     cells.size(), first_line_, matrix_.columns.size());
    }
    for (size_t i = 0; i < cells.size(); ++i) {
      add_entry(matrix_.columns[i], matrix_.data_elements, row[i]);
    }
    ++matrix_.data_elements;
    if (echelon_.take(row)) return {};
    return at_line(
        line,
        "the matrix is rank-deficient: this row is zero or a combination of those above, "
        "so its data could not be read back; give one independent row for each data element");
  }

  Status settle_shape() {
    const u32 columns = matrix_.columns.size();
    u32 elements = 1;
    if (width_.line != 0) elements = std::max(columns / width_.value, 1U);
    if (elements_.line != 0) elements = elements_.value;
    const u32 width = width_.line != 0 ? width_.value : columns / elements;
    if (width * elements != columns) {
      return at_line(
          std::max(width_.line, elements_.line),
          "rows of {} entries do not divide into such strips; width times elements must be {}",
          columns, columns);
    }
    if (width > kMaxMembers) {
      return at_line(first_line_, "{} strips, but the limit is {}; is an 'elements' line missing?",
                     width, kMaxMembers);
    }
    matrix_.width = width;
    matrix_.elements = elements;
    return {};
  }

  Status settle_tolerance() {
    const Tolerance found = find_tolerance(Code("", matrix_));
    matrix_.tolerance = found.losses;
    if (found.exact && tolerance_.value > found.losses) {
      return at_line(tolerance_.line,
                     "the matrix tolerates {} lost members, not {}; correct one or the other",
                     found.losses, tolerance_.value);
    }
    if (!found.exact && (tolerance_.line == 0 || tolerance_.value > found.losses)) {
      return at_line(tolerance_.line != 0 ? tolerance_.line : first_line_,
                     "the matrix tolerates {0} lost members, but there are too many larger sets to "
                     "try; settle for that with the line 'tolerance {0}', or use rs:F",
                     found.losses);
    }
    return {};
  }

  Matrix matrix_;
  Echelon echelon_{{}};
  u32 first_line_ = 0;
  EmptyEnds empty_columns_{.first = true, .last = true};  // In all rows so far.
  Directive elements_;
  Directive width_;
  Directive tolerance_;
};

}  // namespace

Result<Matrix> parse_matrix(std::string_view text) {
  Parser parser;
  u32 line = 0;
  do {
    const size_t end = std::min(text.find('\n'), text.size());
    const std::string tidied = tidy(text.substr(0, end));
    const bool commented = comment_start(text.substr(0, end)) < end;
    text.remove_prefix(std::min(end + 1, text.size()));
    ++line;
    const Result<Cells> cells = split(line, tidied);
    WEFT_TRY(cells);
    if (!cells->empty()) WEFT_TRY(parser.take(line, *cells, empty_ends(tidied, commented)));
  } while (!text.empty());
  return parser.finish(line);
}

Result<Matrix> read_matrix_file(const std::string& path) {
  const Result<std::string> text = read_text_file(path, kMaxMatrixFileBytes);
  WEFT_TRY(text);
  Result<Matrix> matrix = parse_matrix(*text);
  if (!matrix) return fail(Errc::kInvalid, "{}: {}", path, matrix.error().message);
  return matrix;
}

}  // namespace weft
