#include "lib/jobs/engine.h"

#include "lib/array/state/health.h"
#include "lib/jobs/cancel_migration.h"
#include "lib/jobs/discarder.h"
#include "lib/jobs/job_commands.h"
#include "lib/jobs/member_commands.h"
#include "lib/jobs/migration_command.h"
#include "lib/jobs/space_counter.h"
#include "lib/jobs/status.h"
#include "lib/jobs/upgrade.h"

namespace weft {
namespace {

// To a caller, a suspended array is a device that has gone away.
template <typename Outcome>
Task<Outcome> for_caller(Task<Outcome> command) {
  Outcome outcome = co_await command;
  if (outcome || outcome.error().code != Errc::kSuspended) co_return outcome;
  co_return Error{Errc::kGone, outcome.error().message};
}

void announce_start(const Volume& volume) {
  const Report report = describe(volume.state(), volume.members().array_uuid());
  volume.events().announce("started", fmt::format("the array is {}", name_of(report.health)));
  for (const auto& [id, member] : volume.state().members) {
    if (member.presence == Presence::kAbsent && !member.offline)
      volume.events().announce("member-absent", "it is missing or out of date", id);
  }
}

}  // namespace

struct Engine::Parts {
  Parts(Host& host, const OpenOptions& options)
      : volume(host, options.settings, options.read_only), array(volume, host.memory()) {}

  Volume volume;
  Array array;
  SpaceCounter space{array.device()};
  Discarder discarder{volume, array.device()};
  std::optional<Supervisor> supervisor;
  Semaphore migrations;
};

Engine::Engine(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}

Engine::~Engine() = default;

Task<Result<std::unique_ptr<Engine>>> Engine::open(Host& host, std::vector<DiskPtr> disks,
                                                   OpenOptions options) {
  auto parts = std::make_unique<Parts>(host, options);
  Array& array = parts->array;
  const Mode mode = options.read_only ? Mode::kReadOnly : Mode::kWritable;
  const ArrayChoice choice{options.name, options.uuid, options.last_use,
                           options.named || options.force};
  Result<OtherDisks> others = co_await array.activate(disks, choice, mode, options.force);
  if (!others && others.error().code == Errc::kNoSpace && !disks.empty() &&
      !parts->volume.state().shapes.empty()) {
    // It can be read meanwhile, and takes writes once there is space.
    others = co_await array.activate(disks, choice, Mode::kReadOnly, options.force);
  }
  if (!others) {
    (void)co_await array.close();
    co_return others.error();
  }
  announce_start(parts->volume);
  parts->supervisor.emplace(host, parts->volume, array);
  co_await parts->supervisor->start(std::move(*others));
  // The cache that the last process left may have had another size. If it must stay, it works.
  (void)co_await array.configure(options.settings);
  co_return std::make_unique<Engine>(std::move(parts));
}

Task<Status> Engine::close() {
  co_await parts_->volume.retry_if_full();
  co_await parts_->supervisor->stop();
  co_await parts_->space.stop();
  co_await parts_->discarder.stop();
  const Status status = co_await for_caller(parts_->array.close());
  parts_->volume.events().announce(
      "stopped", status ? "the array was stopped in order" : status.error().message);
  co_return status;
}

BlockDevice& Engine::device() { return parts_->array.device(); }

bool Engine::lost_unflushed_writes() const { return parts_->array.lost_unflushed_writes(); }

Report Engine::report() const {
  Report report = report_on(parts_->volume, parts_->array);
  parts_->supervisor->annotate(report);
  sort_members(report);
  report.used = parts_->space.used();
  return report;
}

Result<Location> Engine::locate(ArrayOffset offset) const {
  return locate_offset(parts_->volume.members(), parts_->array.device().size(), offset);
}

Task<Result<Location>> Engine::look_up(ArrayOffset offset) {
  return look_up_offset(parts_->volume, parts_->array.device().size(), offset);
}

Task<Status> Engine::configure(Settings settings) { return parts_->array.configure(settings); }

bool Engine::has_cache_of(u64 cache_size) const { return parts_->array.has_cache_of(cache_size); }

Task<> Engine::count_space() { return parts_->space.refresh(); }

void Engine::probe(const std::string& path) {
  for (const auto& [id, member] : parts_->volume.state().members) {
    if (member.path == path) parts_->supervisor->member_watch().probe_soon(id);
  }
}

Task<Status> Engine::offline(Slot slot) {
  return for_caller(offline_member(*parts_->supervisor, slot));
}

Task<Status> Engine::clear(std::optional<Slot> slot) {
  return for_caller(clear_members(*parts_->supervisor, slot));
}

Task<Status> Engine::fail(Slot slot) { return for_caller(fail_member(*parts_->supervisor, slot)); }

Task<Status> Engine::fail_replacement(Slot slot) {
  return for_caller(fail_joining_member(*parts_->supervisor, slot));
}

Task<Status> Engine::online(DiskPtr disk, bool force) {
  return for_caller(online_member(*parts_->supervisor, std::move(disk), force));
}

Task<Status> Engine::replace(Slot slot, DiskPtr disk) {
  return for_caller(replace_member(*parts_->supervisor, slot, std::move(disk)));
}

Task<Status> Engine::rebuild() { return for_caller(rebuild_members(*parts_->supervisor)); }

Task<Status> Engine::scrub(bool check_only) {
  return for_caller(start_scrub(*parts_->supervisor, parts_->array.device(), check_only));
}

Task<Status> Engine::cancel_scrub() { return for_caller(stop_scrub(*parts_->supervisor)); }

Task<Status> Engine::write_off() { return for_caller(write_off_losses(*parts_->supervisor)); }

Task<Result<MigrationForecast>> Engine::migrate(MigrationRequest request) {
  return for_caller(start_migration(*parts_->supervisor, parts_->array.device(), parts_->migrations,
                                    std::move(request)));
}

Task<Status> Engine::cancel_migration() {
  return for_caller(weft::cancel_migration(*parts_->supervisor));
}

Task<Result<UpgradeForecast>> Engine::upgrade(bool dry_run) {
  return for_caller(start_upgrade(*parts_->supervisor, dry_run));
}

Task<Status> Engine::pause(bool paused) {
  return for_caller(pause_jobs(*parts_->supervisor, paused));
}

}  // namespace weft
