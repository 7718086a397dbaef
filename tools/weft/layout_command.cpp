#include "tools/weft/layout_command.h"

#include <algorithm>
#include <cerrno>
#include <cstdio>

#include "lib/layout/family.h"
#include "lib/layout/score.h"
#include "tools/weft/geometry_json.h"
#include "tools/weft/layout_picture.h"

namespace weft {
namespace {

constexpr u64 kGlimpseRows = 16;
constexpr u64 kPictureRows = 32;
constexpr u64 kMostCells = u64{1} << 22;
constexpr u64 kMostPictureCells = u64{1} << 16;
constexpr u32 kMostGlimpseMembers = 32;  // Beyond it, rows are wider than any terminal.

std::string describe_load(const RebuildLoad& load) {
  return fmt::format("the busiest survivor moves {:.1f}% of a member; imbalance {:.3f}",
                     100 * load.busiest, load.imbalance);
}

std::vector<std::string> describe_score(const Layout& layout, const LayoutScore& score) {
  const LayoutSpec& spec = layout.spec();
  std::vector<std::string> lines{""};
  const auto add = [&](std::string_view name, std::string_view text) {
    lines.push_back(fmt::format("{:<16}{}", name, text));
  };
  add("Period",
      counted(layout.period_rows(), "row") + ", " + counted(layout.period_stripes(), "stripe"));
  if (const double idle = 1 - score.balance.filled - 1.0 * spec.spares / spec.members;
      idle > 0.005) {
    add("Extra space", fmt::format("{:.1f}% is spare or unused, beyond --spares", 100 * idle));
  }
  if (!spec.domains.empty()) {
    add("Domains",
        fmt::format("any {} can be lost; each has at most {} of a stripe",
                    layout.domains_tolerated({}, {}), counted(score.balance.in_domain, "strip")));
  }
  add("First failure", spec.tolerance > 0 ? describe_load(score.balance.rebuild) : "loses data");
  const char* excuse = score.survives_second ? "too long a period to count" : "loses data";
  add("Second failure", score.second ? describe_load(*score.second) : excuse);

  std::string strips;
  std::string members;
  for (const WorkingSet& set : score.working_sets) {
    strips += fmt::format("{:>8}", set.strips);
    members += fmt::format("{:>8.2f}", set.members);
  }
  add("Working set", "strips read    " + strips);
  add("", "members touched" + members);

  lines.emplace_back();
  lines.emplace_back("Goals (1 to 8 from the PDDL paper, 9 from Prime-groups)");
  for (size_t i = 0; i < score.goals.size(); ++i) {
    const LayoutGoal& goal = score.goals[i];
    const char* answer = goal.met.value_or(false) ? "yes" : "no";
    lines.push_back(
        fmt::format("  {} {:<28}{:<5}{}", i + 1, goal.name, goal.met ? answer : "-", goal.measure));
  }
  return lines;
}

// The period, or as much of it as the limits allow.
Grid first_rows(const Layout& layout, u64 most_rows, u64 most_cells) {
  return grid_of(layout,
                 std::min({layout.period_rows(), most_rows, most_cells / layout.spec().members}));
}

Status write_file(const std::string& path, const std::string& text) {
  std::FILE* file = std::fopen(path.c_str(), "we");
  if (file == nullptr) return errno_error(errno, "cannot write " + path);
  const bool written = std::fwrite(text.data(), 1, text.size(), file) == text.size();
  if (std::fclose(file) != 0 || !written) return errno_error(errno, "cannot write " + path);
  return {};
}

std::string extent_of(const Layout& layout, const Grid& grid, bool all) {
  if (grid.rows == layout.period_rows()) return "This is the whole period.";
  return fmt::format("These are the first {} of {} rows{}.", grid.rows, layout.period_rows(),
                     all ? "" : "; --table shows the rest");
}

}  // namespace

Result<std::string> layout_command(const LayoutOptions& options) {
  GeometryFlags flags = options.geometry;
  // Tiles only stretch the picture, so they are left out unless a size or media ask for them.
  if (flags.tile.empty() && options.member_size.empty() && flags.media.empty()) {
    flags.tile = flags.strip.empty() ? std::to_string(kDefaultStrip) : flags.strip;
  }
  const Result<ProposedArray> proposal =
      parse_proposal(flags, options.members, options.member_size);
  WEFT_TRY(proposal);
  const Result<Geometry> geometry =
      choose_geometry(proposal->request, proposal->members, proposal->member_size);
  WEFT_TRY(geometry);
  const Layout& layout = *geometry->layout;
  const LayoutScore score = score_of(layout);
  const std::string title = describe_geometry(*geometry);
  const std::vector<std::string> lines = describe_score(layout, score);

  if (!options.svg.empty()) {
    const Grid grid =
        first_rows(layout, options.table ? kMostCells : kPictureRows, kMostPictureCells);
    std::vector<std::string> notes{extent_of(layout, grid, options.table)};
    notes.insert(notes.end(), lines.begin(), lines.end());
    WEFT_TRY(write_file(options.svg, draw_svg(layout.spec(), grid, title, notes)));
  }
  if (options.json)
    return layout_json(*geometry, score, first_rows(layout, kMostCells, kMostCells));

  std::string out = fmt::format("{}\n{}: {}\n\n", title, layout.spec().name,
                                (*find_family(layout.spec().name))->summary);
  if (options.table || layout.spec().members <= kMostGlimpseMembers) {
    const Grid grid = first_rows(layout, options.table ? kMostCells : kGlimpseRows, kMostCells);
    out += draw_table(layout.spec(), grid, options.colour);
    out += extent_of(layout, grid, options.table) + "\n";
  } else {
    out += "The table is wide; --table prints it and --svg FILE draws it.\n";
  }
  for (const std::string& line : lines) out += line + "\n";
  return out;
}

}  // namespace weft
