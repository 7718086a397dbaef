// weft list.
#include "lib/base/text.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/json_output.h"
#include "tools/weft/status_page.h"

namespace weft {
namespace {

// One word, so that the columns suit awk.
std::string listed_state(const ArrayView& view) {
  if (view.unknown) return "unavailable";
  if (!view.service) return "stopped";
  const bool plain = view.report.health != Health::kHealthy || view.exit_code() == 0;
  return plain ? name_of(view.report.health) : "warning";
}

std::string listed_size(u64 bytes) {
  std::string text = format_size(bytes);
  std::erase(text, ' ');
  return text;
}

}  // namespace

Status list_command(const Arguments& arguments) {
  const Result<std::vector<ArrayView>> views = view_arrays("");
  WEFT_TRY(views);
  if (arguments.json) {
    print(list_json(*views));
    return {};
  }
  std::vector<TableRow> rows{{"NAME", "STATE", "SIZE", "USED", "DEVICE"}};
  for (const ArrayView& view : *views) {
    const Report& report = view.report;
    rows.push_back({report.name, listed_state(view),
                    report.geometry.code ? listed_size(report.size) : "-",
                    report.used ? listed_size(*report.used) : "-",
                    view.service ? view.service->device.value_or("-") : "-"});
  }
  print(views->empty() ? kNoArrays : table(rows, ""));
  return {};
}

}  // namespace weft
