#include "tools/weft/geometry_flags.h"

#include <sys/stat.h>

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <functional>

#include "lib/base/text.h"
#include "lib/base/text_file.h"
#include "lib/code/catalog.h"
#include "lib/layout/family.h"
#include "lib/model/hard_disks.h"

namespace weft {
namespace {

constexpr u64 kTypicalMember = 4 * kTiB;

template <typename Number>
std::optional<Number> to_number(std::string_view text) {
  text = trim(text);
  Number number{};
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (error != std::errc() || end != text.data() + text.size()) return std::nullopt;
  return number;
}

// The files need not exist yet: create makes them.
bool same_member(const std::string& a, const std::string& b) {
  if (a.empty() || b.empty()) return false;
  struct stat first{};
  struct stat second{};
  if (::stat(a.c_str(), &first) == 0 && ::stat(b.c_str(), &second) == 0) {
    if (S_ISBLK(first.st_mode) && S_ISBLK(second.st_mode)) return first.st_rdev == second.st_rdev;
    return first.st_dev == second.st_dev && first.st_ino == second.st_ino;
  }
  const auto resolved = [](const std::string& path) {
    std::error_code error;
    const auto full =
        std::filesystem::weakly_canonical(std::filesystem::absolute(path, error), error);
    return error ? std::filesystem::path(path) : full;
  };
  return resolved(a) == resolved(b);
}

Status add_members(const std::string& name, std::span<const std::string> paths,
                   std::vector<Slot>& slots) {
  const auto path =
      std::ranges::find_if(paths, [&](const auto& p) { return same_member(p, name); });
  if (path != paths.end()) {
    slots.emplace_back(static_cast<u32>(path - paths.begin()));
    return {};
  }
  const size_t dash = name.find('-');
  const std::optional<u32> first = to_number<u32>(name.substr(0, dash));
  const std::optional<u32> last = to_number<u32>(name.substr(dash + 1));
  if (!first || !last || *first > *last || *last >= paths.size()) {
    return fail(Errc::kInvalid, "{} is not a member; give a member's path, or a slot from 0 to {}",
                excerpt(name), paths.size() - 1);
  }
  for (u32 slot = *first; slot <= *last; ++slot) slots.emplace_back(slot);
  return {};
}

// At the next comma, unless that is part of a member's path.
size_t end_of_member(std::string_view text, size_t start, std::span<const std::string> paths) {
  const size_t first = std::min(text.find(',', start), text.size());
  for (size_t end = text.size(); end > first; end = text.rfind(',', end - 1)) {
    const std::string name(text.substr(start, end - start));
    const auto is_it = [&](const std::string& path) {
      return path.find(',') != std::string::npos && same_member(path, name);
    };
    if (std::ranges::any_of(paths, is_it)) return end;
  }
  return first;
}

// KEY=MEMBER,MEMBER...
Result<Domain> parse_group(std::string_view usage, std::string_view text,
                           std::span<const std::string> paths) {
  const size_t equals = text.find('=');
  if (equals == std::string_view::npos) {
    return fail(Errc::kInvalid, "{} has no '='; write {}=MEMBER,MEMBER...", excerpt(text), usage);
  }
  Domain group{.label = std::string(trim(text.substr(0, equals)))};
  for (size_t start = equals + 1; start < text.size();) {
    const size_t end = end_of_member(text, start, paths);
    WEFT_TRY(add_members(std::string(trim(text.substr(start, end - start))), paths, group.slots));
    start = end + 1;
  }
  return group;
}

bool says_none(const std::vector<std::string>& values) {
  return values.size() == 1 && lower(values[0]) == "none";
}

Result<std::vector<Domain>> parse_domains(const std::vector<std::string>& values,
                                          std::span<const std::string> paths) {
  std::vector<Domain> domains;
  if (says_none(values)) return domains;
  for (const std::string& value : values) {
    const Result<Domain> domain = parse_group("--domain LABEL", value, paths);
    WEFT_TRY(domain);
    // A label given again adds to its domain.
    const auto same = std::ranges::find(domains, domain->label, &Domain::label);
    if (same == domains.end()) {
      domains.push_back(*domain);
    } else {
      same->slots.insert(same->slots.end(), domain->slots.begin(), domain->slots.end());
    }
  }
  return domains;
}

Result<std::vector<double>> parse_costs(const std::vector<std::string>& values,
                                        std::span<const std::string> paths) {
  if (says_none(values)) return std::vector<double>();
  std::vector<double> costs(paths.size(), 1);
  for (const std::string& value : values) {
    const Result<Domain> group = parse_group("--read-cost COST", value, paths);
    WEFT_TRY(group);
    const Result<double> cost = parse_number("--read-cost", group->label);
    WEFT_TRY(cost);
    for (const Slot slot : group->slots) costs[slot.value] = *cost;
  }
  return costs;
}

// Stores a flag's value if the flag was given.
template <typename Value>
Status take(const auto& given, std::optional<Value>& field, const auto& parse) {
  if (given.empty()) return {};
  Result<Value> value = parse(given);
  WEFT_TRY(value);
  field = *std::move(value);
  return {};
}

std::string help_lines(const std::vector<std::string>& phrases) {
  constexpr size_t kColumns = 62;
  std::string text;
  size_t line_start = 0;
  for (const std::string& phrase : phrases) {
    if (text.size() - line_start + 1 + phrase.size() > kColumns) {
      text += '\n';
      line_start = text.size();
    } else if (!text.empty()) {
      text += ' ';
    }
    text += phrase;
  }
  return text;
}

}  // namespace

std::string code_help() {
  std::vector<std::string> phrases = code_names();
  phrases.back() += ',';
  phrases.emplace_back("with F the losses tolerated;");
  phrases.push_back(fmt::format("CODE{}; {}PATH", kSpidreSuffix, kFilePrefix));
  return help_lines(phrases);
}

std::string layout_help() {
  std::vector<std::string> names;
  for (const LayoutFamily* family : families()) names.emplace_back(family->name);
  return help_lines(names);
}

bool GeometryFlags::any() const {
  return !(code + width + spares + layout + strip + tile + media).empty() || !domains.empty() ||
         !read_costs.empty();
}

Result<bool> parse_media(std::string_view text) {
  for (const bool rotating : {true, false}) {
    if (lower(trim(text)) == media_name(rotating)) return rotating;
  }
  return fail(Errc::kInvalid,
              "--media takes hdd for hard disks, or ssd for anything that does not seek, not {}",
              excerpt(text));
}

const char* media_name(bool rotating) { return rotating ? "hdd" : "ssd"; }

Result<u32> parse_count(std::string_view flag, std::string_view text) {
  const std::optional<u32> count = to_number<u32>(text);
  if (count && *count <= kMaxMembers) return *count;
  return fail(Errc::kInvalid, "{} takes a whole number up to {}, not {}", flag, kMaxMembers,
              excerpt(text));
}

Result<double> parse_number(std::string_view flag, std::string_view text) {
  const std::optional<double> number = to_number<double>(text);
  if (number && *number >= 0 && *number < 1e18) return *number;
  return fail(Errc::kInvalid, "{} takes a number such as 3 or 0.5, not {}", flag, excerpt(text));
}

Result<GeometryRequest> parse_geometry(const GeometryFlags& flags,
                                       std::span<const std::string> paths) {
  GeometryRequest request;
  if (!flags.code.empty()) request.code = flags.code;
  if (!flags.layout.empty()) request.layout = flags.layout;
  Status status = take(flags.width, request.width, std::bind_front(parse_count, "--width"));
  status.merge(take(flags.spares, request.spares, std::bind_front(parse_count, "--spares")));
  status.merge(take(flags.strip, request.strip, parse_size));
  status.merge(take(flags.tile, request.tile, parse_size));
  status.merge(take(flags.media, request.rotating, parse_media));
  status.merge(take(flags.domains, request.domains,
                    [&](const auto& values) { return parse_domains(values, paths); }));
  status.merge(take(flags.read_costs, request.read_costs,
                    [&](const auto& values) { return parse_costs(values, paths); }));
  WEFT_TRY(status);
  return request;
}

Result<ProposedArray> parse_proposal(const GeometryFlags& flags, std::string_view members,
                                     std::string_view member_size) {
  const Result<u32> count = parse_count("--members", members);
  if (members.empty() || (count && *count < 2)) {
    return fail(Errc::kInvalid, "give --members, from 2 to {}", kMaxMembers);
  }
  WEFT_TRY(count);
  const Result<u64> size = member_size.empty() ? kTypicalMember : parse_size(member_size);
  WEFT_TRY(size);
  Result<GeometryRequest> request = parse_geometry(flags, std::vector<std::string>(*count));
  WEFT_TRY(request);
  return ProposedArray{*std::move(request), *count, *size};
}

Result<CodePtr> code_for_plan(const GeometryFlags& flags, const std::string& members) {
  if (members.empty() && !flags.width.empty()) {
    const Result<u32> width = parse_count("--width", flags.width);
    WEFT_TRY(width);
    return make_code(flags.code.empty() ? default_parity_code(2) : flags.code, *width);
  }
  const Result<ProposedArray> proposal = parse_proposal(flags, members.empty() ? "7" : members, "");
  WEFT_TRY(proposal);
  const Result<Geometry> geometry =
      choose_geometry(proposal->request, proposal->members, proposal->member_size);
  if (geometry) return geometry->code;
  const Result<std::vector<u32>> widths = code_widths(flags.code);
  if (!members.empty() || !widths) return geometry.error();
  return make_code(flags.code, widths->front());
}

std::string describe_geometry(const Geometry& geometry) {
  const LayoutSpec& spec = geometry.layout->spec();
  return fmt::format("{} of width {} on {} members, {}, layout {}{}, strip {}, tile {}{}",
                     geometry.code->name(), spec.width, spec.members, counted(spec.spares, "spare"),
                     spec.name,
                     spec.domains.empty() ? "" : " in " + counted(spec.domains.size(), "domain"),
                     format_size(geometry.strip), format_size(geometry.strip * spec.tile),
                     has_tiles_in_order(*geometry.layout) ? " in order" : "");
}

std::string counted(u64 count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

}  // namespace weft
