// weft upgrade: says what the newest format will cost and gain, and asks the daemon for it.
#include "lib/admin/client.h"
#include "lib/admin/default_cache.h"
#include "lib/base/text.h"
#include "lib/system/words.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/json_output.h"

namespace weft {
namespace {

constexpr double kShiftRate = 90 * kMiB;  // Of a hard disk that reads and writes in turn.

// The members are converted side by side.
void estimate(UpgradePreview& preview, const ArrayView& view) {
  const Report& report = view.report;
  const Code& code = *report.geometry.code;
  const u64 each = report.used.value_or(report.size) / code.data_elements() * code.positions() /
                   report.geometry.layout->spec().members;
  const u64 passes = preview.forecast.migrates ? 2 : 1;
  preview.bytes_to_move = passes * each * preview.forecast.members_to_convert;
  if (preview.bytes_to_move > 0) preview.seconds = static_cast<double>(passes * each) / kShiftRate;
  if (const u64 rate = view.config().array.job_rate; rate != 0) {
    preview.seconds = std::max(
        preview.seconds, static_cast<double>(preview.bytes_to_move) / static_cast<double>(rate));
  }
  Report after = report;
  after.format = preview.forecast.format_after;
  preview.index_bytes = index_wanted(after);
}

std::vector<TableRow> gains_of(const UpgradeForecast& forecast) {
  std::vector<TableRow> rows;
  const auto add = [&rows](const char* gain) {
    rows.push_back({rows.empty() ? "gains" : "", gain});
  };
  if (forecast.format_before == 1) add("quicker flushes of small writes on hard disks");
  if (forecast.members_to_convert == 0) return rows;
  add("checksums beside their data, and so quicker random reads on hard disks");
  if (forecast.overwrites_once) add("large overwrites are written once instead of twice");
  add("a second copy of each member's index, and members can grow in place");
  return rows;
}

std::string upgrade_text(const std::string& name, const UpgradePreview& preview) {
  const UpgradeForecast& forecast = preview.forecast;
  std::string text =
      fmt::format("{} has format {}, and nothing was changed.\n", name, forecast.format_after);
  if (forecast.format_before != forecast.format_after || forecast.members_to_convert > 0) {
    std::vector<TableRow> rows = gains_of(forecast);
    rows.push_back({"to move", fmt::format("{}, within {}", format_size(preview.bytes_to_move),
                                           counted(forecast.members_to_convert, "member"))});
    if (forecast.migrates) rows.push_back({"", "in two passes: a migration makes room first"});
    rows.push_back({"time", "about " + format_seconds(preview.seconds) + " on idle hard disks"});
    if (preview.index_bytes > 0)
      rows.push_back({"memory", format_size(preview.index_bytes) + " of cache for the index"});
    rows.push_back({"size", "as before, and so is the redundancy, throughout"});
    rows.push_back({"way back", "none: release 1.0.0 cannot open the array afterwards"});
    text = fmt::format("{} {} to format {}:\n{}", preview.dry_run ? "Would upgrade" : "Upgrading",
                       name, forecast.format_after, table(rows));
    if (!preview.dry_run) text += fmt::format("To follow it: weft wait {}\n", name);
  }
  if (forecast.members_without_room > 0) {
    text += fmt::format(
        "There is no room to convert {}. To gain the rest, grow them or replace them by larger "
        "ones, and run this again.\n",
        counted(forecast.members_without_room, "member"));
  }
  if (forecast.members_out > 0) {
    text += fmt::format("Run this again for the {} out of the array, if taken back.\n",
                        counted(forecast.members_out, "member"));
  }
  return text;
}

}  // namespace

Status upgrade_command(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<ControlReply> reply =
      ask(instance, {.verb = Verb::kUpgrade, .check_only = arguments.dry_run});
  WEFT_TRY(reply);
  UpgradePreview preview{.forecast = reply->upgrade.value(), .dry_run = arguments.dry_run};
  estimate(preview, *view);
  print(arguments.json ? upgrade_json(preview) : upgrade_text(instance.name(), preview));
  return {};
}

}  // namespace weft
