#include "daemon/standby.h"

#include "lib/admin/disk_names.h"
#include "lib/admin/standby_mark.h"
#include "lib/admin/standby_search.h"
#include "lib/admin/timeouts.h"
#include "lib/runtime/buffer.h"

namespace weft {
namespace {

// A scan wakes every disk of the machine, and udev's news brings it forward.
constexpr Duration kStandbyScanPause = std::chrono::hours(1);
constexpr Duration kStandbyRetryPause = std::chrono::minutes(1);

}  // namespace

void Standby::retire() {
  retired_ = true;
  disk_ = nullptr;
}

Task<Status> Standby::enlist(DiskPtr disk) {
  const Permit turn = co_await turn_.acquire();
  const StandbyMark mark{report_.id, context_.array_name};
  WEFT_CO_TRY(co_await write_standby_mark(disk, mark));
  co_return co_await hold(std::move(disk));
}

Task<> Standby::tend() {
  const Permit turn = co_await turn_.acquire();
  if (retired_) co_return;
  Status present;
  if (disk_) {
    const Duration interval = context_.config.array.probe_interval;
    present = co_await check(interval != Duration() && now() - last_probe_ >= interval);
    if (!present) scan_soon();
  } else {
    present = co_await look();
  }
  if (context_.stopping.stop_requested()) co_return;
  if (!present) {
    set_aside(StandbyState::kMissing, present.error());
  } else if (disk_ && now() >= next_use_) {
    report_.state = StandbyState::kReady;
  }
}

Task<Status> Standby::join(Slot slot) {
  const Permit turn = co_await turn_.acquire();
  if (!disk_) {
    co_return fail(Errc::kNotFound, "the standby disk {} is missing; see: weft spare {}",
                   report_.path, context_.array_name);
  }
  Status present = co_await check(false);
  if (present) present = co_await hold(disk_);
  if (!present) {
    set_aside(StandbyState::kMissing, present.error());
    co_return present;
  }
  const Status replaced = co_await context_.engine.replace(slot, disk_);
  if (replaced || is_member("", report_.path)) {
    context_.host.look_at(report_.path);
    retire();
  } else if (replaced.error().code != Errc::kBusy && context_.engine.report().trouble.empty()) {
    next_use_ = now() + kStandbyRetryPause;
    set_aside(StandbyState::kUnusable, replaced.error());
  }
  co_return replaced;
}

Task<Status> Standby::dismiss() {
  const Permit turn = co_await turn_.acquire();
  const DiskPtr disk = disk_;
  const bool joined = retired_;
  retire();
  if (joined) co_return fail(Errc::kBusy, "it has just become a member");
  if (!disk) co_return fail(Errc::kNotFound, "it is missing");
  co_return co_await wipe_standby(disk, report_, context_.array_uuid);
}

Task<Status> Standby::look() {
  // An export's server may allow no connection beside the member's.
  if (is_uri(report_.path) && is_member("", report_.path)) {
    retire();
    co_return Status();
  }
  const bool scan = now() >= next_scan_;
  if (scan) next_scan_ = now() + kStandbyScanPause;
  DiskOptions options = context_.host.disk_options();
  options.give_up = context_.stopping;
  const Result<FoundStandby> found =
      co_await find_standby(report_, context_.array_uuid, options, scan);
  if (!found) co_return found.error();
  // A crash came after it had joined, and before the list was saved.
  if (is_member(found->member_uuid, "")) {
    retire();
    co_return Status();
  }
  const Result<DiskPtr> disk = co_await context_.host.claim(found->path, false);
  if (!disk) co_return disk.error();
  co_return co_await hold(*disk);
}

Task<Status> Standby::hold(DiskPtr disk) {
  const Result<std::string> member = co_await verify_standby(disk, report_, context_.array_uuid);
  if (!member) co_return member.error();
  if (is_member(*member, "")) co_return fail(Errc::kBusy, "{} is a member", disk->path());
  // It was labelled, and the array never recorded that.
  if (!member->empty()) {
    const StandbyMark mark{report_.id, context_.array_name};
    WEFT_CO_TRY(co_await write_standby_mark(disk, mark));
    WEFT_CO_TRY(co_await wipe_labels(disk));
  }
  const Result<DeviceStamp> present = co_await stamp(disk->path());
  if (!present) co_return present.error();
  stamp_ = *present;
  report_.path = disk->path();
  report_.size = disk->size();
  report_.disk = disk->identity();
  if (now() >= next_use_) report_.state = StandbyState::kReady;
  if (report_.state == StandbyState::kMissing) report_.state = StandbyState::kUnusable;
  last_probe_ = now();
  disk_ = std::move(disk);
  co_return Status();
}

Task<Status> Standby::check(bool probing) {
  const DiskPtr disk = disk_;
  const Status trusted = disk->check_presence();
  if (!trusted && trusted.error().code == Errc::kGone) co_return trusted;
  // A file stays open when it is removed, and would then take data that no start could find.
  const Result<DeviceStamp> present = co_await stamp(report_.path);
  if (!present) co_return present.error();
  if (!present->same_device(stamp_))
    co_return fail(Errc::kGone, "{} no longer leads to it", report_.path);
  if (!probing && trusted) co_return Status();
  last_probe_ = now();
  const Buffer block(kBlockSize);
  co_return co_await disk->probe(block.bytes());
}

Task<Result<DeviceStamp>> Standby::stamp(std::string path) const {
  if (is_uri(path)) co_return DeviceStamp();
  const Duration timeout = context_.config.array.member_timeout;
  const std::function<DeviceStamp()> take = [path] { return stamp_of(path); };
  const std::optional<DeviceStamp> taken = co_await run_within(timeout, take, context_.stopping);
  if (!taken) co_return no_answer(path, timeout);
  co_return *taken;
}

// By its UUID, or else by the path at which it is in.
bool Standby::is_member(const std::string& uuid, const std::string& path) const {
  return std::ranges::any_of(context_.engine.report().members, [&](const MemberReport& member) {
    return path.empty() ? member.uuid == uuid : member.path == path && !is_out(member);
  });
}

void Standby::set_aside(StandbyState state, const Error& cause) {
  if (state == StandbyState::kMissing) disk_ = nullptr;
  problem_ = cause.message;
  if (std::exchange(report_.state, state) == state) return;
  context_.host.notify({.time = Loop::current().wall_clock(),
                        .kind = fmt::format("standby-{}", name_of(state)),
                        .member = report_.path,
                        .text = problem_,
                        .disk = report_.disk});
}

}  // namespace weft
