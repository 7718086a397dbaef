#include "tools/weft/array_view.h"

#include <algorithm>

#include "lib/admin/client.h"
#include "lib/admin/config_file.h"
#include "lib/admin/examiner.h"
#include "lib/admin/last_use_file.h"
#include "lib/admin/stale_paths.h"
#include "lib/admin/standby_file.h"
#include "lib/admin/timeouts.h"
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
  StalePaths stale_paths(search.disk.timeout);
  co_await stale_paths.clear_in(view.report);
  co_await stale_paths.close();
  Result<std::vector<StandbyReport>> standbys = load_standbys(instance, view.report.uuid);
  if (standbys) view.standbys = std::move(*standbys);
  if (!standbys) view.problems.push_back(standbys.error());
  co_return view;
}

Task<> view_stopped_into(Result<ArrayView>& view, const Instance& instance) {
  const Result<Finder::Search> search = stopped_search(instance, {});
  if (search) view = co_await view_stopped(instance, *search);
  if (!search) view = search.error();
}

bool found_no_daemon(const Result<ArrayView>& view) {
  return !view && view.error().code == Errc::kShutdown;
}

Task<> view_all_stopped(std::vector<Result<ArrayView>>& views,
                        const std::vector<Instance>& instances) {
  Group readers;
  for (size_t i = 0; i < views.size(); ++i) {
    if (found_no_daemon(views[i])) readers.spawn(view_stopped_into(views[i], instances[i]));
  }
  co_await readers.join();
}

std::vector<Result<ArrayView>> view_each(const std::vector<Instance>& instances) {
  std::vector<Result<ArrayView>> views;
  views.reserve(instances.size());
  for (const Instance& instance : instances) views.push_back(view_running(instance));
  if (std::ranges::none_of(views, found_no_daemon)) return views;
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  if (ring) (*ring)->run(view_all_stopped(views, instances));
  if (!ring) std::ranges::replace_if(views, found_no_daemon, Result<ArrayView>(ring.error()));
  return views;
}

}  // namespace

int ArrayView::exit_code() const {
  if (!service || report.health == Health::kFailed || !report.trouble.empty() ||
      !report.lost.empty()) {
    return kExitUnavailable;
  }
  return report.health == Health::kHealthy && report.warnings.empty() ? 0 : kExitAttention;
}

Config ArrayView::config() const {
  Config config;
  if (!service) return config;
  for (const KeyValue& setting : service->settings) (void)apply(config, setting);
  return config;
}

Result<ArrayView> view_running(const Instance& instance) {
  Result<ControlReply> reply = ask(instance, {.verb = Verb::kStatus}, kAnswerPatience);
  WEFT_TRY(reply);
  return ArrayView{.report = std::move(reply->report).value(),
                   .service = std::move(reply->service),
                   .standbys = std::move(reply->standbys)};
}

Result<ArrayView> view_array(const Instance& instance) {
  return std::move(view_each({instance}).front());
}

Result<std::vector<ArrayView>> view_arrays(const std::string& name) {
  std::vector<Instance> instances;
  for (const std::string& each :
       name.empty() ? Folders::from_environment().array_names() : std::vector<std::string>{name}) {
    const Result<Instance> instance = Instance::of(each);
    WEFT_TRY(instance);
    instances.push_back(*instance);
  }
  std::vector<Result<ArrayView>> found = view_each(instances);
  std::vector<ArrayView> views;
  for (size_t i = 0; i < found.size(); ++i) {
    if (found[i]) {
      views.push_back(std::move(*found[i]));
      continue;
    }
    const Error& error = found[i].error();
    if (!name.empty() && error.code != Errc::kBusy && error.code != Errc::kGone) return error;
    if (error.code == Errc::kNotFound) continue;
    views.push_back({.report = {.name = instances[i].name(), .health = Health::kFailed},
                     .problems = {error},
                     .unknown = true});
  }
  return views;
}

Result<Finder::Search> stopped_search(const Instance& instance,
                                      const std::vector<std::string>& given) {
  Finder::Search search{.name = instance.name(), .paths = given, .only_paths = !given.empty()};
  search.disk.timeout = [timeout = member_timeout_of(instance)] { return timeout; };
  search.remote_timeout = kRemotePatience;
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
  const std::vector<Result<Examined>> disks =
      co_await examine_members(config->members, config->array.member_timeout);
  for (const Result<Examined>& disk : disks) {
    if (disk && disk->label.array.uuid == config->uuid) co_return disk->path;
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
