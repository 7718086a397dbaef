#include "tools/weft/array_view.h"

#include <algorithm>

#include "lib/admin/client.h"
#include "lib/admin/config_file.h"
#include "lib/admin/last_use_file.h"
#include "lib/admin/stale_paths.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

constexpr Duration kAnswerPatience = std::chrono::seconds(30);
constexpr Duration kRemotePatience = std::chrono::seconds(5);

// What the settings file alone says.
Report remembered_report(const Finder::Search& search, std::string trouble) {
  Report report{.name = search.name,
                .uuid = search.uuid,
                .health = Health::kFailed,
                .trouble = std::move(trouble)};
  for (const std::string& path : search.paths) {
    const Slot slot(static_cast<u32>(report.members.size()));
    report.members.push_back({.slot = slot, .path = path, .state = MemberState::kAbsent});
  }
  return report;
}

Task<Result<ArrayView>> view_stopped(const Instance& instance, Finder::Search search) {
  search.disk.read_only = true;
  search.disk.exclusive = false;
  Finder finder(search);
  Finder::FoundMembers gathering;
  co_await finder.gather(gathering);
  co_await finder.close();
  if (gathering.disks.empty() && search.paths.empty()) co_return instance.unknown();
  ArrayView view;
  for (const Finder::Problem& problem : finder.problems()) view.problems.push_back(problem.error);
  if (gathering.disks.empty()) {
    view.report = remembered_report(search, "no member was found");
  } else {
    const ArrayChoice choice = search.choice();
    Result<Report> report = co_await survey(choice, gathering.disks);
    view.report = report ? std::move(*report) : remembered_report(search, report.error().message);
  }
  StalePaths stale_paths;
  co_await stale_paths.clear_in(view.report);
  co_await stale_paths.close();
  co_return view;
}

}  // namespace

int ArrayView::exit_code() const {
  if (!service || report.health == Health::kFailed || !report.trouble.empty() ||
      !report.lost.empty()) {
    return kExitUnavailable;
  }
  return report.health == Health::kHealthy && report.warnings.empty() ? 0 : kExitAttention;
}

Result<ArrayView> view_running(const Instance& instance) {
  Result<ControlReply> reply = ask(instance, {.verb = Verb::kStatus}, kAnswerPatience);
  WEFT_TRY(reply);
  return ArrayView{.report = std::move(reply->report).value(),
                   .service = std::move(reply->service)};
}

Result<ArrayView> view_array(const Instance& instance) {
  Result<ArrayView> view = view_running(instance);
  if (view || view.error().code != Errc::kShutdown) return view;
  const Result<Finder::Search> search = stopped_search(instance, {});
  WEFT_TRY(search);
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  return (*ring)->run(view_stopped(instance, *search));
}

Result<Finder::Search> stopped_search(const Instance& instance,
                                      const std::vector<std::string>& given) {
  Finder::Search search{.name = instance.name(), .paths = given, .only_paths = !given.empty()};
  search.disk.timeout = [] { return kRemotePatience; };
  search.last_use = load_last_use(instance.last_use_file());
  if (search.only_paths) return search;
  const Result<Config> config = load_config(instance.config_file());
  WEFT_TRY(config);
  search.uuid = config->uuid;
  search.paths = config->members;
  return search;
}

Task<Result<std::string>> remaining_member(const Instance& instance) {
  const Result<Config> config = load_config(instance.config_file());
  if (!config) co_return config.error();
  for (const std::string& path : config->members) {
    const Result<Examination> label = co_await examine_member(path);
    if (label && label->array.uuid == config->uuid) co_return path;
  }
  co_return std::string();
}

Result<std::optional<MemberReport>> running_member(const Examination& label) {
  const std::optional<MemberReport> none;
  const Result<Instance> instance = Instance::of(label.array.name);
  if (!instance || !instance->holder()) return none;
  const Result<ArrayView> view = view_running(*instance);
  if (!view) return view.error().code == Errc::kShutdown ? Result(none) : view.error();
  const Report& report = view->report;
  const auto member = std::ranges::find(report.members, label.member_uuid, &MemberReport::uuid);
  if (member == report.members.end() || is_out(*member)) return none;
  // An older daemon does not tell its activation.
  const bool known = report.activation != 0;
  return known && report.activation != label.array.activation ? none : std::optional(*member);
}

std::vector<std::string> paths_in_use(const Report& report) {
  std::vector<std::string> paths;
  for (const MemberReport& member : report.members) {
    if (!is_out(member)) paths.push_back(member.path);
  }
  return paths;
}

}  // namespace weft
