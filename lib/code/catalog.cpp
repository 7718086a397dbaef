// From the names that --code takes to matrices.
#include "lib/code/catalog.h"

#include <algorithm>
#include <array>
#include <charconv>

#include "lib/base/text.h"
#include "lib/code/code.h"
#include "lib/code/families.h"
#include "lib/code/matrix_file.h"

namespace weft {
namespace {

u32 odd_prime_from(u32 least) {
  for (u32 p = std::max(least, 3U) | 1;; p += 2) {
    u32 divisor = 3;
    while (p % divisor != 0) divisor += 2;
    if (divisor == p) return p;
  }
}

// The elements in a strip, or 0 if the code does not exist at this width. The width exceeds the
// losses.
u32 one(CodeShape /*shape*/) { return 1; }
u32 one_if_even(CodeShape shape) { return shape.width % 2 == 0 ? 1 : 0; }
u32 one_if_in_field(CodeShape shape) { return shape.width + shape.data_strips() <= 256 ? 1 : 0; }
u32 prime(CodeShape shape) { return odd_prime_from(shape.data_strips()); }
u32 prime_less_one(CodeShape shape) { return prime(shape) - 1; }
u32 rdp_rows(CodeShape shape) { return odd_prime_from(shape.data_strips() + 1) - 1; }
u32 width_if_prime(CodeShape shape) {
  return odd_prime_from(shape.width) == shape.width ? shape.width : 0;
}
u32 two_if_wide(CodeShape shape) { return shape.width >= 2 * shape.losses ? 2 : 0; }
u32 field_bits(CodeShape shape) { return shape.width <= 16 ? 4 : 8; }

struct Family {
  std::string_view name;
  std::optional<u32> losses;  // If absent, the name gives them.
  u32 (*elements)(CodeShape);
  Matrix (*build)(CodeShape);
  bool copies = false;  // It keeps copies, and no parity.
  std::optional<std::string_view> alias{};
};

// The order is that of the help, and of preference.
constexpr auto kFamilies = std::to_array<Family>({
    {"raid0", 0, one, reed_solomon},
    {"raid5", 1, one, reed_solomon},
    {"raid6", 2, one, reed_solomon},
    {"rs", {}, one, reed_solomon},
    {"mirror", 1, one, mirror, /*copies=*/true, "raid1"},
    {"raid10", 1, one_if_even, raid10, /*copies=*/true},
    {"raid51", 3, one_if_even, raid51},
    {"evenodd", 2, prime_less_one, evenodd},
    {"rdp", 2, rdp_rows, rdp},
    {"xcode", 2, width_if_prime, xcode},
    {"evenodd3", 3, prime_less_one, evenodd},
    {"star", 3, prime_less_one, star},
    {"weaver2", 2, two_if_wide, weaver},
    {"weaver3", 3, two_if_wide, weaver},
    {"liberation", 2, prime, liberation},
    {"blaum-roth", 2, prime_less_one, blaum_roth},
    {"cauchy", {}, field_bits, cauchy_bits},
    {"ida", {}, one_if_in_field, dispersal},
});

// A name, understood.
struct Recipe {
  std::string name;
  const Family* family = nullptr;  // If null, `file` is the matrix.
  u32 losses = 0;
  Matrix file;
  bool with_spidre = false;

  [[nodiscard]] std::optional<Matrix> build(u32 width) const {
    if (width <= losses || width > kMaxMembers) return {};
    CodeShape shape{.width = width, .losses = losses};
    if (family != nullptr) shape.elements = family->elements(shape);
    if (width == file.width) shape.elements = file.elements;
    if (shape.elements == 0) return {};
    if (width * (with_spidre ? spidre_elements(shape.elements) : shape.elements) > kMaxPositions) {
      return {};
    }
    Matrix matrix = family != nullptr ? family->build(shape) : file;
    if (with_spidre) matrix = spidre(matrix);
    if (!matrix.fits()) return {};
    return matrix;
  }
};

Error unknown_code(std::string_view name) {
  std::string names;
  for (const std::string& known : code_names()) names += known + ", ";
  return fail(Errc::kInvalid, "there is no code {}; use {}CODE{} or {}PATH", excerpt(name), names,
              kSpidreSuffix, kFilePrefix);
}

Status parse_family(const std::string& name, Recipe& recipe) {
  const size_t colon = name.find(':');
  const std::string_view stem = trim(std::string_view(name).substr(0, colon));
  const auto* family = std::ranges::find_if(
      kFamilies, [&](const Family& row) { return row.name == stem || row.alias == stem; });
  if (family == kFamilies.end() || (family->losses && colon != std::string::npos)) {
    return unknown_code(name);
  }
  recipe.family = family;
  recipe.name = family->name;
  recipe.losses = family->losses.value_or(0);
  if (family->losses) return {};

  const std::string_view number = trim(std::string_view(name).substr(colon + 1));
  const char* end = number.data() + number.size();
  if (std::from_chars(number.data(), end, recipe.losses).ptr != end || recipe.losses == 0 ||
      recipe.losses >= kMaxMembers) {
    return fail(Errc::kInvalid,
                "{0} needs the number of losses to tolerate, from 1 to {1}, as in {0}:2",
                family->name, kMaxMembers - 1);
  }
  recipe.name += fmt::format(":{}", recipe.losses);
  return {};
}

Result<Recipe> parse_name(std::string_view name) {
  name = trim(name);
  if (name.size() > kMaxCodeName) return fail(Errc::kInvalid, "the code's name is too long");
  Recipe recipe;
  recipe.with_spidre = lower(name).ends_with(kSpidreSuffix);
  if (recipe.with_spidre) name.remove_suffix(kSpidreSuffix.size());
  if (lower(name).starts_with(kFilePrefix)) {
    const std::string path(name.substr(kFilePrefix.size()));
    if (path.empty()) return fail(Errc::kInvalid, "file: needs a path, as in file:my-code.txt");
    Result<Matrix> matrix = read_matrix_file(path);
    WEFT_TRY(matrix);
    recipe.file = *std::move(matrix);
    recipe.name = std::string(kFilePrefix) + path;
  } else {
    WEFT_TRY(parse_family(lower(name), recipe));
  }
  if (recipe.with_spidre) recipe.name += kSpidreSuffix;
  return recipe;
}

Result<std::vector<u32>> widths_of(const Recipe& recipe) {
  std::vector<u32> widths;
  for (u32 width = 1; width <= kMaxMembers; ++width) {
    if (recipe.build(width)) widths.push_back(width);
  }
  if (!widths.empty()) return widths;
  return fail(Errc::kInvalid, "{} is too large at every width; choose a smaller code", recipe.name);
}

}  // namespace

std::vector<std::string> code_names() {
  std::vector<std::string> names;
  names.reserve(kFamilies.size());
  for (const Family& family : kFamilies) {
    names.push_back(fmt::format("{}{}", family.name, family.losses ? "" : ":F"));
  }
  return names;
}

std::string default_parity_code(u32 losses) {
  const auto* family = std::ranges::find_if(kFamilies, [&](const Family& row) {
    return !row.copies && row.losses.value_or(losses) == losses;
  });
  WEFT_CHECK(family != kFamilies.end());
  return family->losses ? std::string(family->name) : fmt::format("{}:{}", family->name, losses);
}

std::string default_mirror_code() {
  const auto* family = std::ranges::find(kFamilies, true, &Family::copies);
  WEFT_CHECK(family != kFamilies.end());
  return std::string(family->name);
}

Result<CodePtr> make_code(std::string_view name, u32 width) {
  const Result<Recipe> recipe = parse_name(name);
  WEFT_TRY(recipe);
  if (std::optional<Matrix> matrix = recipe->build(width)) {
    return std::make_shared<const Code>(recipe->name, *std::move(matrix));
  }
  const Result<std::vector<u32>> widths = widths_of(*recipe);
  WEFT_TRY(widths);
  const std::vector<u32> nearest = nearest_widths(*widths, width);
  return fail(Errc::kInvalid, "{} does not exist at width {}; use width {}{}", recipe->name, width,
              nearest[0], nearest.size() > 1 ? fmt::format(" or {}", nearest[1]) : "");
}

Result<std::vector<u32>> code_widths(std::string_view name) {
  const Result<Recipe> recipe = parse_name(name);
  WEFT_TRY(recipe);
  return widths_of(*recipe);
}

std::vector<u32> nearest_widths(const std::vector<u32>& widths, u32 width) {
  const auto [below, above] = std::equal_range(widths.begin(), widths.end(), width);
  std::vector<u32> nearest;
  if (below != widths.begin()) nearest.push_back(*(below - 1));
  if (above != widths.end()) nearest.push_back(*above);
  return nearest;
}

}  // namespace weft
