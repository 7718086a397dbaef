// weft spare. Every disk is checked before the daemon is told of the first.
#include <algorithm>

#include "lib/admin/client.h"
#include "lib/runtime/ring.h"
#include "lib/system/words.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/json_output.h"
#include "tools/weft/new_members.h"
#include "tools/weft/standby_lookup.h"
#include "tools/weft/status_page.h"

namespace weft {
namespace {

Status show_standbys(const Instance& instance, const Arguments& arguments) {
  const Result<ArrayView> view = view_array(instance);
  WEFT_TRY(view);
  if (arguments.json) {
    print(standbys_json(view->standbys));
  } else if (view->standbys.empty()) {
    print(fmt::format("{0} has no standby disk. To add one: weft spare {0} --add MEMBER\n",
                      instance.name()));
  } else {
    print(standby_table(view->standbys));
  }
  return {};
}

Result<std::vector<StandbyReport>> standbys_to_remove(const ArrayView& view,
                                                      const std::vector<std::string>& names) {
  std::vector<StandbyReport> chosen;
  for (const std::string& name : names) {
    const Result<StandbyReport> standby = standby_named(view, name);
    WEFT_TRY(standby);
    if (std::ranges::count(chosen, standby->id, &StandbyReport::id) != 0)
      return fail(Errc::kInvalid, "{} is named twice; name each disk once", name);
    chosen.push_back(*standby);
  }
  return chosen;
}

Status add_standbys(const Instance& instance, const ArrayView& view, const Arguments& arguments) {
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  NewMembers added(arguments.members, arguments.member_size, view.config().array.member_timeout);
  WEFT_TRY((*ring)->run(added.check(paths_in_use(view.report), arguments.force)));
  WEFT_TRY((*ring)->run(added.make_files()));
  added.release();
  for (const bool check_only : {true, false}) {
    for (const std::string& path : added.paths()) {
      const Result<ControlReply> reply =
          ask(instance, {.verb = Verb::kAddStandby, .path = path, .check_only = check_only});
      if (!check_only && may_have_acted(reply)) added.keep();
      WEFT_TRY(reply);
    }
  }
  return {};
}

}  // namespace

Status spare_command(const Instance& instance, const Arguments& arguments) {
  if (arguments.members.empty() && arguments.removed.empty())
    return show_standbys(instance, arguments);
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Result<std::vector<StandbyReport>> removed = standbys_to_remove(*view, arguments.removed);
  WEFT_TRY(removed);
  if (!arguments.members.empty()) WEFT_TRY(add_standbys(instance, *view, arguments));
  std::vector<std::string> done;
  done.reserve(arguments.members.size() + removed->size());
  for (const std::string& path : arguments.members)
    done.push_back(fmt::format("{} stands by for {}.", path, instance.name()));
  for (const StandbyReport& standby : *removed) {
    const Result<ControlReply> reply =
        ask(instance, {.verb = Verb::kRemoveStandby, .path = standby.id});
    WEFT_TRY(reply);
    if (!reply->text.empty()) warn(fmt::format("{} is not wiped: {}", standby.path, reply->text));
    done.push_back(standby.path + " no longer stands by.");
  }
  if (!arguments.members.empty() && !view->config().array.auto_rebuild) {
    warn(fmt::format(
        "with auto-rebuild off, a standby disk is used only by: weft replace {} SLOT {}",
        instance.name(), arguments.members[0]));
  }
  report_done(instance, arguments, join(done, " "));
  return {};
}

}  // namespace weft
