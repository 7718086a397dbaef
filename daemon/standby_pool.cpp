#include "daemon/standby_pool.h"

#include <algorithm>

#include "lib/admin/disk_names.h"
#include "lib/admin/standby_file.h"
#include "lib/admin/standby_mark.h"
#include "lib/base/text.h"
#include "lib/runtime/ring.h"
#include "lib/store/label.h"

namespace weft {
namespace {

constexpr Duration kStandbyRound = std::chrono::seconds(2);
constexpr Duration kFirstLookPatience = std::chrono::seconds(1);

// A disk of that size can take any slot.
u64 smallest_member(const Report& report) {
  u64 least = ~u64{0};
  for (const MemberReport& member : report.members) {
    if (member.size != 0 && !member.leaving) least = std::min(least, member.size);
  }
  return least;
}

}  // namespace

StandbyPool::StandbyPool(const Instance& instance, const Config& config, ArrayHost& host,
                         Engine& engine, bool read_only)
    : instance_(instance),
      read_only_(read_only),
      context_{config, host, engine, instance.name(), engine.report().uuid, stopping_.get_token()} {
}

Task<> StandbyPool::start() {
  Result<std::vector<StandbyReport>> listed = Error{};
  const std::function<void()> load = [&] {
    listed = load_standbys(instance_, context_.array_uuid);
  };
  co_await Ring::current().run_blocking(load);
  if (!listed) {
    loaded_ = listed.error();
    log_line(Level::kError, listed.error().message);
    co_return;
  }
  for (const StandbyReport& each : *listed)
    standbys_.push_back(std::make_shared<Standby>(context_, each));
  if (read_only_) co_return;
  const std::vector<StandbyPtr> all = standbys_;
  for (const StandbyPtr& standby : all) tasks_.spawn(watch(standby));
  tasks_.spawn(serve_members());
}

Task<> StandbyPool::stop() {
  stopping_.request_stop();
  nudged_.notify_all();
  context_.host.eventful().notify_all();
  co_await tasks_.join();
  standbys_.clear();
}

Task<> StandbyPool::watch(StandbyPtr standby) {
  while (!stopping() && !standby->retired()) {
    const StandbyReport before = standby->report();
    co_await standby->tend();
    looked_.notify_all();
    const StandbyReport& after = standby->report();
    if (after.state != before.state) context_.host.eventful().notify_all();
    if (standby->retired() || after.path != before.path || after.disk != before.disk || !saved_)
      (void)co_await save();
    if (!stopping()) co_await nudged_.wait_for(kStandbyRound);
  }
}

Task<> StandbyPool::serve_members() {
  const auto is_ready = [](const StandbyReport& standby) {
    return standby.state == StandbyState::kReady;
  };
  while (!stopping()) {
    if (const StandbyPtr standby = first_that(is_ready)) {
      const Report report = context_.engine.report();
      if (const MemberReport* member = member_to_replace(report)) {
        (void)co_await use(standby, member->slot);
        if (standby->retired() || !is_ready(standby->report())) continue;
      }
    }
    if (!stopping()) co_await context_.host.eventful().wait_for(kStandbyRound);
  }
}

// It leaves the list only once the labels have it, so a crash never loses it from both.
Task<Status> StandbyPool::use(StandbyPtr standby, Slot slot) {
  const bool was_retired = standby->retired();
  const Status joined = co_await standby->join(slot);
  if (was_retired || !standby->retired()) co_return joined;
  const StandbyReport& report = standby->report();
  const Event event{.time = Loop::current().wall_clock(),
                    .kind = "standby-used",
                    .member = report.path,
                    .text = "this standby disk takes the slot",
                    .disk = report.disk,
                    .slot = slot};
  context_.host.notify(event);
  (void)co_await save();
  co_return joined;
}

StandbyPool::StandbyPtr StandbyPool::first_that(
    const std::function<bool(const StandbyReport&)>& fits) const {
  for (const StandbyPtr& standby : standbys_) {
    if (!standby->retired() && fits(standby->report())) return standby;
  }
  return nullptr;
}

StandbyPool::StandbyPtr StandbyPool::held_at(const std::string& path) const {
  return first_that([&](const StandbyReport& standby) {
    return standby.path == path &&
           (standby.state == StandbyState::kReady || standby.state == StandbyState::kUnusable);
  });
}

bool StandbyPool::holds(const std::string& path) const { return held_at(path) != nullptr; }

Task<Status> StandbyPool::replace(Slot slot, std::string path) { return use(held_at(path), slot); }

Status StandbyPool::check_changeable() const {
  if (read_only_) {
    return fail(Errc::kPermission, "array {} is read-only; start it without --read-only",
                instance_.name());
  }
  if (context_.host.visiting()) {
    return fail(Errc::kRefused,
                "this machine knows another array as {0}; stop this one, and give it a name of its "
                "own first: weft rename {0} NEW MEMBER...",
                instance_.name());
  }
  return loaded_;
}

Task<Status> StandbyPool::check_addable(DiskPtr disk) const {
  const Result<StandbyMark> mark = co_await read_standby_mark(disk);
  const Result<Examination> label = co_await examine_any_label(disk);
  const Report report = context_.engine.report();
  if (mark && std::ranges::count(list(), mark->id, &StandbyReport::id) != 0) {
    co_return fail(Errc::kBusy, "{} is a standby disk of {} already; name another", disk->path(),
                   report.name);
  }
  for (const MemberReport& member : report.members) {
    if (!label || member.uuid != label->member_uuid || (member.spared && is_out(member))) continue;
    co_return fail(Errc::kRefused,
                   "{0} has the label of slot {1}, whose data may yet be needed; take it back with "
                   "'weft online {2} {0}', or replace that member first",
                   disk->path(), member.slot.value, report.name);
  }
  const u64 least = smallest_member(report);
  if (disk->size() >= least) co_return Status();
  co_return fail(Errc::kRefused,
                 "{} is too small: it has {} bytes ({}), and the smallest member of '{}' has {} "
                 "({}); name a larger disk",
                 disk->path(), disk->size(), format_size(disk->size()), report.name, least,
                 format_size(least));
}

Task<Status> StandbyPool::add(std::string path, bool check_only) {
  WEFT_CO_TRY(check_changeable());
  const Result<DiskPtr> disk = co_await context_.host.claim(std::move(path), true);
  if (!disk) co_return disk.error();
  WEFT_CO_TRY(co_await check_addable(*disk));
  WEFT_CO_TRY(
      co_await save());  // To learn, while the disk is untouched, that the list can be kept.
  if (check_only) co_return Status();
  const StandbyReport report{.id = Uuid::random().text(), .path = (*disk)->path()};
  const auto standby = std::make_shared<Standby>(context_, report);
  WEFT_CO_TRY(co_await standby->enlist(*disk));
  standbys_.push_back(standby);
  const Status saved = co_await save();
  if (!saved) {
    (void)co_await standby->dismiss();
    co_return saved;
  }
  tasks_.spawn(watch(standby));
  context_.host.eventful().notify_all();
  co_return Status();
}

Task<Result<std::string>> StandbyPool::remove(std::string id) {
  WEFT_CO_TRY(check_changeable());
  WEFT_CO_TRY(co_await save());
  const StandbyPtr standby = first_that([&](const StandbyReport& each) { return each.id == id; });
  if (!standby) {
    co_return fail(Errc::kNotFound, "that is no longer a standby disk; see: weft spare {}",
                   instance_.name());
  }
  const Status wiped = co_await standby->dismiss();
  WEFT_CO_TRY(co_await save());
  co_return wiped ? std::string() : wiped.error().message;
}

Task<Status> StandbyPool::save() {
  const Permit turn = co_await saving_.acquire();
  std::erase_if(standbys_, [](const StandbyPtr& standby) { return standby->retired(); });
  const StandbyList wanted{context_.array_uuid, list()};
  Status saved;
  const std::function<void()> write = [&] { saved = save_standbys(instance_, wanted); };
  co_await Ring::current().run_blocking(write);
  saved_ = saved;
  co_return saved;
}

Task<> StandbyPool::await_first_look() {
  const Instant deadline = now() + kFirstLookPatience;
  while (!read_only_ && now() < deadline &&
         std::ranges::count(list(), StandbyState::kUnchecked, &StandbyReport::state) != 0) {
    co_await looked_.wait_until(deadline);
  }
}

std::vector<StandbyReport> StandbyPool::list() const {
  std::vector<StandbyReport> reports;
  for (const StandbyPtr& standby : standbys_) {
    if (!standby->retired()) reports.push_back(standby->report());
  }
  return reports;
}

void StandbyPool::add_warnings(Report& report) const {
  if (!loaded_) report.warnings.push_back(loaded_.error().message);
  if (!saved_ && !standbys_.empty())
    report.warnings.push_back("The list of standby disks is not saved: " + saved_.error().message);
  for (const StandbyPtr& standby : standbys_) {
    const StandbyReport& disk = standby->report();
    std::string what;
    if (disk.state == StandbyState::kMissing || disk.state == StandbyState::kUnusable) {
      what = fmt::format("is {} ({}). Mend that", name_of(disk.state), standby->problem());
    } else if (disk.size < smallest_member(report)) {
      what = "is smaller than the members now. Add a larger one";
    }
    if (what.empty() || standby->retired()) continue;
    report.warnings.push_back(
        fmt::format("The standby disk {0} {1}, or do without it: weft spare {2} --remove {0}",
                    disk.path, what, report.name));
  }
}

void StandbyPool::note_arrival() {
  for (const StandbyPtr& standby : standbys_) standby->scan_soon();
}

void StandbyPool::clear() {
  for (const StandbyPtr& standby : standbys_) standby->forgive();
  note_arrival();
  nudged_.notify_all();
}

}  // namespace weft
