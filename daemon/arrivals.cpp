#include "daemon/arrivals.h"

#include <poll.h>
#include <systemd/sd-device.h>
#include <systemd/sd-event.h>

#include "lib/base/log.h"

namespace weft {
namespace {

int on_uevent(sd_device_monitor* /*monitor*/, sd_device* device, void* listener) {
  if (dev_t number = 0; sd_device_get_devnum(device, &number) >= 0)
    (*static_cast<Arrivals::Listener*>(listener))(number);
  return 0;
}

}  // namespace

// Before systemd 257 a monitor can be read only through an event loop of that library's.
Task<> Arrivals::watch(Listener listener) {
  sd_event* loop = nullptr;
  sd_device_monitor* monitor = nullptr;
  int result = sd_event_new(&loop);
  if (result >= 0) result = sd_device_monitor_new(&monitor);
  if (result >= 0)
    result = sd_device_monitor_filter_add_match_subsystem_devtype(monitor, "block", nullptr);
  if (result >= 0) result = sd_device_monitor_attach_event(monitor, loop);
  if (result >= 0) result = sd_device_monitor_start(monitor, on_uevent, &listener);
  while (result >= 0) {
    io_uring_prep_poll_add(readable_.sqe(), sd_event_get_fd(loop), POLLIN);
    result = co_await readable_;
    if (result >= 0) result = sd_event_run(loop, 0);
  }
  if (!readable_.cancelled()) {
    log_line(Level::kInfo,
             errno_error(-result, "disks are found by polling, as udev cannot be heard").message);
  }
  sd_device_monitor_unref(monitor);
  sd_event_unref(loop);
}

}  // namespace weft
