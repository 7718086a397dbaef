#include "daemon/dispatcher.h"

#include <sched.h>

#include <algorithm>

#include "daemon/cache_sizing.h"
#include "lib/admin/config_file.h"
#include "lib/admin/default_cache.h"
#include "lib/admin/takeover.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

constexpr int kMostAutomaticThreads = 4;

u32 automatic_threads() {
  cpu_set_t cores;
  if (sched_getaffinity(0, sizeof cores, &cores) != 0) return kMostAutomaticThreads;
  return static_cast<u32>(std::min(CPU_COUNT(&cores), kMostAutomaticThreads));
}

std::optional<Driver> driver_named(const std::string& name) {
  for (const Driver driver : {Driver::kNbd, Driver::kUblk}) {
    if (name == name_of(driver)) return driver;
  }
  return std::nullopt;
}

}  // namespace

Result<Config> load_with_overrides(const Instance& instance,
                                   const std::vector<KeyValue>& overrides) {
  Result<Config> config = load_config(instance.config_file());
  WEFT_TRY(config);
  for (const KeyValue& assignment : overrides) WEFT_TRY(apply(*config, assignment));
  return config;
}

void apply_threads(const Config& config) {
  Ring::current().set_threads(config.threads != 0 ? config.threads : automatic_threads());
}

Task<Result<ControlReply>> Dispatcher::execute(ControlCommand command) {
  switch (command.verb) {
    case Verb::kStatus:
      co_return co_await status();
    case Verb::kMigrate:
      co_return co_await migrate(std::move(command));
    case Verb::kUpgrade:
      co_return co_await upgrade(command.check_only);
    case Verb::kLocate:
      co_return co_await locate(command.offset);
    default:
      break;
  }
  const Result<std::string> text = co_await change_and_tell(std::move(command));
  if (!text) co_return text.error();
  const ControlReply reply{.text = *text};
  co_return reply;
}

// The commands that answer with a line at most.
Task<Result<std::string>> Dispatcher::change_and_tell(ControlCommand command) {
  switch (command.verb) {
    case Verb::kAttach:
      co_return co_await attach(command.driver);
    case Verb::kTestEvent:
      co_return co_await context_.host.test_event();
    case Verb::kRemoveStandby:
      co_return co_await context_.standbys.remove(command.path);
    default:
      WEFT_CO_TRY(co_await change(std::move(command)));
      co_return std::string();
  }
}

// The commands that answer with nothing.
Task<Status> Dispatcher::change(ControlCommand command) {
  Engine& engine = context_.engine;
  if (command.verb != Verb::kSet) WEFT_CO_TRY(check_member_meant(command, engine.report()));
  switch (command.verb) {
    case Verb::kSet:
      co_return co_await set(std::move(command.assignments));
    case Verb::kReload:
      co_return co_await reload();
    case Verb::kFail:
      co_return co_await engine.fail(command.slot);
    case Verb::kFailReplacement:
      co_return co_await engine.fail_replacement(command.slot);
    case Verb::kOffline:
      co_return co_await engine.offline(command.slot);
    case Verb::kClear:
      co_return co_await engine.clear(command.slot);
    case Verb::kClearAll:
      context_.standbys.clear();
      co_return co_await engine.clear(std::nullopt);
    case Verb::kAddStandby:
      co_return co_await context_.standbys.add(command.path, command.check_only);
    case Verb::kCancelMigration:
      co_return co_await engine.cancel_migration();
    case Verb::kOnline:
    case Verb::kReplace:
      co_return co_await admit(std::move(command));
    case Verb::kRebuild:
      co_return co_await engine.rebuild();
    case Verb::kScrub:
      co_return co_await engine.scrub(command.check_only);
    case Verb::kCancelScrub:
      co_return co_await engine.cancel_scrub();
    case Verb::kWriteOff:
      co_return co_await engine.write_off();
    case Verb::kPause:
    case Verb::kResume:
      co_return co_await engine.pause(command.verb == Verb::kPause);
    case Verb::kDetach:
      co_return co_await context_.attachment.detach(command.force);
    default:
      WEFT_CHECK(command.verb == Verb::kSaveEvents);
      co_await context_.host.save();
      co_return Status();
  }
}

Report Dispatcher::report() const {
  Report report = context_.engine.report();
  context_.host.add_warnings(report);
  context_.standbys.add_warnings(report);
  return report;
}

Task<Result<ControlReply>> Dispatcher::status() {
  co_await follow_size();
  co_await context_.engine.count_space();
  co_await context_.standbys.await_first_look();
  ControlReply reply{.report = report(),
                     .standbys = context_.standbys.list(),
                     .events = context_.host.event_counts()};
  co_await context_.host.stale_paths().clear_in(*reply.report);
  reply.service = ServiceInfo{.pid = static_cast<u32>(getpid()),
                              .uri = context_.instance.uri(),
                              .device = context_.attachment.path(),
                              .advice = context_.attachment.advice(),
                              .addresses = context_.exports.addresses(),
                              .read_only = context_.options.read_only,
                              .settings = list_settings(context_.config)};
  co_return reply;
}

Task<Result<ControlReply>> Dispatcher::locate(ArrayOffset offset) {
  Result<Location> location = co_await context_.engine.look_up(offset);
  if (!location) co_return location.error();
  Report report = context_.engine.report();
  co_await context_.host.stale_paths().clear_in(report);
  const auto clear_if_stale = [&](Location::Place& place) {
    if (std::ranges::count(report.members, place.path, &MemberReport::path) == 0)
      place.path.clear();
  };
  clear_if_stale(location->place);
  std::ranges::for_each(location->stripe, clear_if_stale);
  const ControlReply reply{.location = std::move(*location)};
  co_return reply;
}

Task<Status> Dispatcher::admit(ControlCommand command) {
  if (command.verb == Verb::kReplace && context_.standbys.holds(command.path))
    co_return co_await context_.standbys.replace(command.slot, command.path);
  const bool overwrite = command.force && command.verb == Verb::kReplace;
  Result<DiskPtr> disk = co_await context_.host.open_member(command.path, overwrite);
  if (!disk) co_return disk.error();
  if (command.verb == Verb::kReplace) {
    WEFT_CO_TRY(check_member_meant(command, context_.engine.report()));  // Opening takes time.
    co_return co_await context_.engine.replace(command.slot, std::move(*disk));
  }
  const Status own = co_await ArrayHost::check_not_reused(*disk);
  if (own) co_return co_await context_.engine.online(std::move(*disk), command.force);
  if (!command.force || own.error().code != Errc::kRefused) co_return own;
  co_return co_await overwrite_reused(std::move(*disk));
}

// Nothing on a disk that has held something else can be believed, so it joins as a new one.
Task<Status> Dispatcher::overwrite_reused(DiskPtr disk) {
  const Result<Examination> label = co_await examine(disk);
  if (!label) co_return label.error();
  const Report report = context_.engine.report();
  const auto member = std::ranges::find(report.members, label->member_uuid, &MemberReport::uuid);
  if (member == report.members.end() ||
      (member->state != MemberState::kAbsent && member->state != MemberState::kFailed)) {
    co_return fail(
        Errc::kRefused,
        "{0} is not a missing member of '{1}'; give it a slot: weft replace {1} SLOT {0} "
        "--force",
        disk->path(), report.name);
  }
  co_return co_await context_.engine.replace(member->slot, cleared_at_first_write(disk));
}

Task<Result<ControlReply>> Dispatcher::migrate(ControlCommand command) {
  const MigrationOrder& order = *command.migration;
  MigrationRequest request{.geometry = order.geometry,
                           .size = order.size,
                           .keep_size = order.keep_size,
                           .force = command.force,
                           .dry_run = order.dry_run};
  request.members.resize(order.members.size());
  for (size_t i = 0; i < order.members.size(); ++i) {
    if (!order.members[i].uuid.empty()) continue;
    Result<DiskPtr> disk = co_await context_.host.open_member(order.members[i].path, command.force);
    if (!disk) co_return disk.error();
    request.members[i].disk = std::move(*disk);
  }
  const Report report = context_.engine.report();
  for (size_t i = 0; i < order.members.size(); ++i) {
    if (request.members[i].disk) continue;
    const auto kept = std::ranges::find(report.members, order.members[i].uuid, &MemberReport::uuid);
    if (kept == report.members.end()) {
      co_return fail(Errc::kRefused, "the array's members changed meanwhile; try again");
    }
    request.members[i].slot = kept->slot;
  }
  const Result<MigrationForecast> forecast = co_await context_.engine.migrate(std::move(request));
  if (!forecast) co_return forecast.error();
  const ControlReply reply{.forecast = *forecast};
  co_return reply;
}

Task<Result<ControlReply>> Dispatcher::upgrade(bool dry_run) {
  const Result<UpgradeForecast> forecast = co_await context_.engine.upgrade(dry_run);
  if (!forecast) co_return forecast.error();
  if (!dry_run && forecast->format_before != forecast->format_after) {
    // The index takes its share of the cache now, or else at the next start.
    const Permit turn = co_await configuring_.acquire();
    const Status resized = co_await configure(context_.config, !context_.config.cache_size_set);
    if (!resized) log_line(Level::kWarning, resized.error().message);
  }
  const ControlReply reply{.upgrade = *forecast};
  co_return reply;
}

Task<Result<std::string>> Dispatcher::attach(std::string driver) {
  Attachment& attachment = context_.attachment;
  const std::optional<Driver> wanted = driver_named(driver);
  if (wanted && attachment.driver() && attachment.driver() != wanted) {
    WEFT_CO_TRY(co_await attachment.detach(false));
  }
  co_return co_await attachment.attach(wanted);
}

Task<> Dispatcher::follow_size() {
  const u64 size = context_.engine.device().size();
  if (size == device_size_) co_return;
  const Status resized = co_await context_.attachment.resize();
  if (size == device_size_) co_return;  // An overlapping call has dealt with it.
  device_size_ = size;
  if (!resized) log_line(Level::kWarning, resized.error().message);
}

Task<Status> Dispatcher::set(std::vector<KeyValue> assignments) {
  const Permit turn = co_await configuring_.acquire();
  Config wanted = context_.config;
  for (const KeyValue& assignment : assignments) WEFT_CO_TRY(apply(wanted, assignment));
  const bool choose_cache =
      !wanted.cache_size_set && std::ranges::count(assignments, "cache-size", &KeyValue::key) > 0;
  WEFT_CO_TRY(co_await configure(std::move(wanted), choose_cache));
  for (const KeyValue& assignment : assignments) {
    std::erase_if(context_.options.overrides,
                  [&](const KeyValue& old) { return old.key == assignment.key; });
  }
  co_return Status();
}

Task<Status> Dispatcher::reload() {
  const Permit turn = co_await configuring_.acquire();
  Result<Config> wanted = Error{};
  const std::function<void()> load = [&] {
    wanted = load_with_overrides(context_.instance, context_.options.overrides);
  };
  co_await Ring::current().run_blocking(load);
  if (!wanted) co_return wanted.error();
  if (!wanted->cache_size_set) wanted->array.cache_size = context_.config.array.cache_size;
  const bool choose_cache = !wanted->cache_size_set && context_.config.cache_size_set;
  co_return co_await configure(std::move(*wanted), choose_cache);
}

// Takes the settings that can change while the array runs: all of them, or on an error none.
Task<Status> Dispatcher::configure(Config wanted, bool choose_cache) {
  if (choose_cache) {
    WEFT_CO_TRY(co_await configure_with_default_cache(wanted.array));
  } else {
    WEFT_CO_TRY(co_await context_.engine.configure(wanted.array));
  }
  for (const Setting& setting : all_settings()) {
    if (setting.live) WEFT_CHECK(setting.set(context_.config, setting.get(wanted)));
  }
  context_.config.cache_size_set = wanted.cache_size_set;
  apply_threads(context_.config);
  co_return Status();
}

Task<Status> Dispatcher::configure_with_default_cache(Settings& settings) {
  CacheRoom room;
  const std::function<void()> measure = [&] { room = cache_room(context_.instance); };
  co_await Ring::current().run_blocking(measure);
  settings.cache_size = default_cache_size(cache_wanted(context_.engine.report()), room);
  while (true) {
    const Status status = co_await context_.engine.configure(settings);
    const std::optional<u64> smaller = next_smaller_cache(settings.cache_size);
    if (status || status.error().code != Errc::kNoSpace || !smaller) co_return status;
    settings.cache_size = *smaller;
  }
}

}  // namespace weft
