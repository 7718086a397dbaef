// What the nbd and ublk drivers have in common.
#pragma once

#include <algorithm>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "lib/base/result.h"
#include "lib/io/block_device.h"
#include "lib/kernel/device_id.h"
#include "lib/runtime/fd.h"
#include "lib/runtime/task.h"

namespace weft::kernel {

// Requests are at most this long, and a whole number of stripes where one fits.
inline u64 longest_request(const BlockDevice& device) {
  const u64 stripe = device.optimal_io_size();
  return stripe == 0 || stripe > kMiB ? kMiB : round_down(kMiB, stripe);
}
// Two stripes, as md has it, and enough to keep two requests under way.
inline u64 read_ahead(const BlockDevice& device) {
  return 2 * std::max(device.optimal_io_size(), longest_request(device));
}
inline constexpr u64 kLongestDiscard = kGiB;

// Serves one kernel device, on the Ring's thread. Once create() or adopt() has succeeded, either
// remove() or leave() must finish before it is destroyed. Calls do not overlap.
class Frontend {
 public:
  struct Setup {
    std::string array;  // Its name, with which the kernel device is marked.
    BlockDevice* device = nullptr;
    std::function<void()> on_removed;  // Called at most once, if someone else removes the device.
  };

  Frontend() = default;
  Frontend(const Frontend&) = delete;
  Frontend& operator=(const Frontend&) = delete;
  virtual ~Frontend() = default;

  // Returns the new device's index. kUnsupported if the kernel lacks the driver.
  virtual Task<Result<u32>> create() = 0;
  // Sets a new device's queue up, through sysfs. It works without that, but less well.
  virtual Task<Status> tune() = 0;
  // Serves a device that waits. After an error it still does.
  virtual Task<Status> adopt(u32 index) = 0;
  // kUnsupported if the kernel cannot.
  virtual Task<Status> resize(u64 size) = 0;
  // `claim` is closed once nobody can mount the device any more.
  virtual Task<Status> remove(Fd claim) = 0;
  // Finishes the requests that have begun. The rest wait for the next daemon.
  virtual Task<> leave() = 0;
};

std::unique_ptr<Frontend> make_nbd_frontend(Frontend::Setup setup);
std::unique_ptr<Frontend> make_ublk_frontend(Frontend::Setup setup);

}  // namespace weft::kernel
