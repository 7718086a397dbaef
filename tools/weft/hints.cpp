#include "tools/weft/hints.h"

#include "lib/admin/default_cache.h"
#include "lib/base/text.h"
#include "lib/model/hard_disks.h"
#include "lib/model/rebuild_time.h"

namespace weft {
namespace {

// A migration moves all the data, so it is suggested only for gains like these.
constexpr double kWorthwhileSpeedup = 1.2;
constexpr u64 kWorthwhileStrip = 4;  // Times the present one.

std::optional<std::string> hard_disk_hint(const Report& report) {
  const Geometry& present = report.geometry;
  const u64 member_size = smallest_member(report);
  const u64 tile = present.strip * present.layout->spec().tile;
  if (!mostly_rotating(report) || has_tiles_in_order(*present.layout) ||
      tile >= hard_disk_tile(member_size)) {
    return std::nullopt;
  }
  const std::optional<Geometry> better = for_hard_disks(present, {}, member_size);
  if (!better) return std::nullopt;

  const Balance balance = balance_of(*present.layout);
  const double speedup =
      rebuild_speedup(*better, balance, {}, true) / rebuild_speedup(present, balance, {}, true);
  const bool striped = present.data_blocks() > present.strip_blocks();
  std::string gain = "large reads would take fewer seeks";
  if (speedup >= kWorthwhileSpeedup) {
    gain = fmt::format("a rebuild would be about {:.1f} times as fast", speedup);
  } else if (!striped || better->strip < kWorthwhileStrip * present.strip) {
    return std::nullopt;
  }
  return fmt::format(
      "The members say that they are hard disks. If so, {} with strip {} and tile {}: weft migrate "
      "{} --media hdd",
      gain, format_size(better->strip), format_size(better->strip * better->layout->spec().tile),
      report.name);
}

}  // namespace

std::vector<std::string> hints_for(const ArrayView& view) {
  if (view.exit_code() != 0 || view.service->read_only || view.report.job ||
      view.report.next_geometry) {
    return {};
  }
  std::vector<std::string> hints;
  if (std::optional<std::string> hint = hard_disk_hint(view.report)) hints.push_back(*hint);
  if (view.report.format == 1 && mostly_rotating(view.report)) {
    hints.insert(
        hints.begin(),
        fmt::format("Format 2 is quicker on hard disks. Take it before any migration; to see "
                    "what it would cost: weft upgrade {} --dry-run",
                    view.report.name));
  }
  return hints;
}

}  // namespace weft
