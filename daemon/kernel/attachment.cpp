#include "daemon/kernel/attachment.h"

#include <linux/capability.h>

#include "daemon/kernel/blocking.h"
#include "daemon/kernel/frontend.h"
#include "daemon/kernel/harden.h"
#include "daemon/kernel/scan_cache.h"
#include "lib/base/log.h"
#include "lib/base/text.h"
#include "lib/kernel/system.h"
#include "lib/kernel/usage.h"
#include "lib/kernel/waiting_device.h"
#include "lib/runtime/sync.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {
namespace {

using kernel::blocking;
using kernel::DeviceId;
using kernel::DeviceRecord;
using kernel::Frontend;
using kernel::WaitingDevice;

// Long enough for one member to time out.
constexpr Duration kScanPatience = std::chrono::seconds(45);

u64 attribute_of(DeviceId device, const char* file) {
  return number_in(kernel::read_text(device.attribute(file))).value_or(0);
}

bool machine_is_shutting_down() {
  if (!exists("/run/systemd/system")) return false;
  // It fails in every state but "running", and prints the state.
  const Status running = kernel::run_system_program({"systemctl", "is-system-running"});
  return !running && running.error().message.ends_with(": stopping");
}

void warn(const Status& status) {
  if (!status) log(Level::kWarning, "{}", status.error().message);
}

}  // namespace

// Every coroutine here but forget() runs with `turn` held.
struct Attachment::AttachmentState {
  explicit AttachmentState(BlockDevice& array) : device(array) {}

  struct Served {
    DeviceRecord record;
    Fd lock;
    std::unique_ptr<Frontend> frontend;
    u64 size = 0;  // As the kernel has it.
  };

  std::unique_ptr<Frontend> make_frontend(Driver driver) {
    ++frontends_made;
    const auto on_removed = [this, serial = frontends_made] { background.spawn(forget(serial)); };
    const auto make =
        driver == Driver::kNbd ? kernel::make_nbd_frontend : kernel::make_ublk_frontend;
    return make({name, &device, on_removed});
  }

  Task<Status> adopt(WaitingDevice waiting) {
    const DeviceId id = waiting.record.device;
    if (waiting.record.uuid != uuid) {
      co_return fail(Errc::kRefused,
                     "{} waits for another array named {}; start that one, or give the device up "
                     "with `weft detach {} --force`",
                     id.path(), name, name);
    }
    if (device.read_only() && attribute_of(id, "ro") == 0) {
      co_return fail(Errc::kRefused, "{} waits to write; start {} without --read-only", id.path(),
                     name);
    }
    std::unique_ptr<Frontend> frontend = make_frontend(id.driver);
    WEFT_CO_TRY(co_await frontend->adopt(id.index));
    served = Served{waiting.record, std::move(waiting.lock), std::move(frontend),
                    attribute_of(id, "size") * kSectorSize};
    advice.clear();
    log(Level::kInfo, "took over {}", id.path());
    warn(co_await publish());
    warn(co_await resize());
    co_return {};
  }

  // Without `driver`, takes ublk where the kernel has it.
  Task<Status> create(std::optional<Driver> driver) {
    if (const Status loaded = co_await device.load(kScanPatience); !loaded) {
      co_return fail(loaded.error().code, "{0} is not attached: {1}; see: weft status {0}", name,
                     loaded.error().message);
    }
    Task<Status> creation = driver ? create_on(*driver) : create_on_any();
    const Status status = co_await creation;
    device.drop();
    co_return status;
  }

  Task<Status> create_on(Driver driver) {
    WEFT_CO_TRY(co_await blocking(kernel::make_records_folder));
    std::unique_ptr<Frontend> frontend = make_frontend(driver);
    const Result<u32> index = co_await frontend->create();
    if (!index) co_return index.error();
    const DeviceId id{driver, *index};
    served =
        Served{{id, name, uuid}, Fd(), std::move(frontend), attribute_of(id, "size") * kSectorSize};
    advice.clear();
    co_await tune();
    Status status = co_await record();
    if (!status) status.merge(co_await remove(Fd()));
    co_return status;
  }

  // Before udev sees the device, so that an administrator's rules have the last word.
  Task<> tune() {
    const DeviceId id = served->record.device;
    Status status = co_await served->frontend->tune();
    status.merge(co_await blocking(kernel::write_attribute, id.attribute("queue/read_ahead_kb"),
                                   std::to_string(kernel::read_ahead(device) / kKiB)));
    if (status) co_return;
    advice = fmt::format(
        "{} may be slow, and slow to resume after a crash: {}; let the daemon write to "
        "/sys/devices/virtual, then detach and attach",
        id.path(), status.error().message);
    log_line(Level::kWarning, advice);
  }

  Task<Status> record() {
    const std::string gaps = describe_gaps(co_await blocking(hardening));
    if (!gaps.empty()) log_line(Level::kWarning, gaps);
    Result<Fd> lock = co_await blocking(kernel::write_record, served->record);
    if (!lock) co_return lock.error();
    served->lock = std::move(*lock);
    co_return co_await publish();
  }

  Task<Status> publish() {
    warn(co_await blocking(kernel::scan_partitions, served->record.device));
    device.drop();  // Before the device has users: the copy misses writes through the sockets.
    co_return co_await blocking(kernel::publish, served->record);
  }

  Task<Status> create_on_any() {
    Status ublk = co_await create_on(Driver::kUblk);
    if (ublk || ublk.error().code != Errc::kUnsupported) co_return ublk;
    Status nbd = co_await create_on(Driver::kNbd);
    if (nbd || nbd.error().code != Errc::kUnsupported) co_return nbd;
    co_return fail(Errc::kUnsupported, "ublk is not available, and {}", nbd.error().message);
  }

  Task<Status> resize() {
    const u64 size = device.size();
    if (!served || served->size == size) co_return {};
    const Status resized = co_await served->frontend->resize(size);
    if (resized) {
      served->size = size;
      advice.clear();
      co_return {};
    }
    advice = fmt::format(
        "the array has {} but {} still has {}: {}; unmount it, then run `weft detach {}` and "
        "`weft attach {}`",
        format_size(size), served->record.device.path(), format_size(served->size),
        resized.error().message, name, name);
    co_return Error{resized.error().code, advice};
  }

  Task<Status> remove(Fd claim) {
    Status status = co_await blocking(kernel::erase_record, served->record);
    status.merge(co_await served->frontend->remove(std::move(claim)));
    const std::function<void()> tell = [&] { kernel::tell_udev_of_removal(served->record.device); };
    co_await Ring::current().run_blocking(tell);
    served.reset();
    advice.clear();
    co_return status;
  }

  // Someone else has removed the device of this frontend.
  Task<> forget(u64 serial) {
    co_await yield();
    const Permit permit = co_await turn.acquire();
    if (!served || serial != frontends_made) co_return;
    const std::string path = served->record.device.path();
    warn(co_await remove(Fd()));
    advice = fmt::format("another program removed {}; run `weft attach {}`", path, name);
    log(Level::kWarning, "{}", advice);
  }

  std::string name;
  std::string uuid;
  kernel::ScanCache device;
  std::optional<Served> served;
  std::string advice;
  u64 frontends_made = 0;
  bool closed = false;
  Semaphore turn;
  Group background;
};

Attachment::Attachment(std::string name, std::string uuid, BlockDevice& device)
    : state_(std::make_unique<AttachmentState>(device)) {
  state_->name = std::move(name);
  state_->uuid = std::move(uuid);
}

Attachment::~Attachment() { WEFT_CHECK(!state_->served); }

Task<Status> Attachment::take_over(bool lost_writes) {
  AttachmentState& state = *state_;
  const Permit permit = co_await state.turn.acquire();
  auto waiting = co_await blocking(kernel::find_waiting, state.name);
  if (!waiting) co_return waiting.error();
  if (!*waiting) co_return {};

  const DeviceRecord record = (*waiting)->record;
  Status status;
  if (lost_writes && record.uuid == state.uuid) {
    status = co_await blocking(kernel::remove_waiting, record);
    status.merge(
        fail(Errc::kIo,
             "{} now fails all I/O, because writes that it had acknowledged were lost with "
             "the memory file; unmount it, then check the file system on {}",
             record.device.path(), kernel::link_of(state.name)));
  } else {
    status = co_await state.adopt(std::move(**waiting));
  }
  if (!status) state.advice = status.error().message;
  co_return status;
}

Task<Result<std::string>> Attachment::attach(std::optional<Driver> driver) {
  AttachmentState& state = *state_;
  const Permit permit = co_await state.turn.acquire();
  if (state.closed) co_return fail(Errc::kShutdown, "{} is stopping", state.name);
  if (!kernel::has_capability(CAP_SYS_ADMIN)) {
    co_return fail(Errc::kPermission,
                   "only a daemon that runs as root can make a kernel device; stop {} and start it "
                   "as root, or use its NBD URI",
                   state.name);
  }
  if (!state.served) {
    auto waiting = co_await blocking(kernel::find_waiting, state.name);
    if (!waiting) co_return waiting.error();
    if (*waiting) {
      WEFT_CO_TRY(co_await state.adopt(std::move(**waiting)));
    } else {
      WEFT_CO_TRY(co_await state.create(driver));
    }
  }
  const DeviceId id = state.served->record.device;
  if (driver && id.driver != *driver) {
    co_return fail(Errc::kBusy, "{} is attached as {} already; run `weft detach {}` first",
                   state.name, id.path(), state.name);
  }
  co_return id.path();
}

Task<Status> Attachment::detach(bool force) {
  AttachmentState& state = *state_;
  const Permit permit = co_await state.turn.acquire();
  if (!state.served) {
    WEFT_CO_TRY(co_await blocking(remove_waiting_device, state.name, force));
    state.advice.clear();
    co_return {};
  }
  Result<Fd> claim = Fd();
  if (!force) claim = co_await blocking(kernel::claim_unused, state.served->record.device);
  if (!claim) co_return claim.error();
  co_return co_await state.remove(std::move(*claim));
}

Task<Status> Attachment::resize() {
  const Permit permit = co_await state_->turn.acquire();
  co_return co_await state_->resize();
}

Task<> Attachment::close() {
  AttachmentState& state = *state_;
  Permit permit = co_await state.turn.acquire();
  state.closed = true;
  if (state.served) {
    Result<Fd> claim = co_await blocking(kernel::claim_unused, state.served->record.device);
    if (!claim) {
      // No daemon will follow, and whatever waited for one would hold up the shutdown.
      const bool last = co_await blocking(machine_is_shutting_down);
      if (last) claim = Fd();
    }
    if (claim) {
      warn(co_await state.remove(std::move(*claim)));
    } else {
      log(Level::kWarning, "{} is in use; its I/O waits until {} is started again",
          state.served->record.device.path(), state.name);
      co_await state.served->frontend->leave();
      state.served.reset();
    }
  }
  permit.release();
  co_await state.background.join();
  co_await state.device.close();
}

std::optional<std::string> Attachment::path() const {
  if (!state_->served) return {};
  return state_->served->record.device.path();
}

std::optional<Driver> Attachment::driver() const {
  if (!state_->served) return {};
  return state_->served->record.device.driver;
}

std::string Attachment::advice() const { return state_->advice; }

}  // namespace weft
