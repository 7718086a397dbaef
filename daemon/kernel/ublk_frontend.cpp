// /dev/ublkbN. The kernel sends a request again only once the daemon that had it is gone.

#include <algorithm>
#include <bit>

#include "daemon/kernel/blocking.h"
#include "daemon/kernel/frontend.h"
#include "daemon/kernel/ublk_queue.h"
#include "lib/kernel/system.h"

namespace weft::kernel {
namespace {

ublk_params parameters_of(const BlockDevice& device) {
  const auto shift = [](u64 size) { return static_cast<u8>(std::countr_zero(size)); };
  ublk_params params{};
  params.len = sizeof params;
  params.types = UBLK_PARAM_TYPE_BASIC;
  params.basic.attrs = UBLK_ATTR_VOLATILE_CACHE | UBLK_ATTR_FUA;
  params.basic.logical_bs_shift = shift(kSectorSize);
  params.basic.physical_bs_shift = shift(kBlockSize);
  // The driver takes only powers of two, so these are the largest that divide a stripe and a strip.
  params.basic.io_opt_shift =
      std::clamp(shift(device.optimal_io_size()), shift(kBlockSize), shift(kGiB));
  params.basic.io_min_shift =
      std::clamp(shift(device.strip_size()), shift(kBlockSize), params.basic.io_opt_shift);
  params.basic.max_sectors = static_cast<u32>(longest_request(device) / kSectorSize);
  params.basic.dev_sectors = device.size() / kSectorSize;
  if (device.read_only()) {
    params.basic.attrs |= UBLK_ATTR_READ_ONLY;
  } else {
    params.types |= UBLK_PARAM_TYPE_DISCARD;
    params.discard.discard_granularity = kBlockSize;
    params.discard.max_discard_sectors = kLongestDiscard / kSectorSize;
    params.discard.max_write_zeroes_sectors = kLongestDiscard / kSectorSize;
    params.discard.max_discard_segments = 1;
  }
  return params;
}

// Before Linux 6.15 the kernel learns of a daemon's death from a tag that is idle, or else from a
// timeout 30 s later. This keeps one idle; the array orders requests itself.
Status keep_a_tag_idle(const UblkInfo& info) {
  const DeviceId id{Driver::kUblk, info.dev_id};
  WEFT_TRY(write_attribute(id.attribute("queue/scheduler"), "none"));
  return write_attribute(id.attribute("queue/nr_requests"), std::to_string(info.queue_depth - 1));
}

class UblkFrontend final : public Frontend {
 public:
  explicit UblkFrontend(Setup setup) : setup_(std::move(setup)) {}

  Task<Result<u32>> create() override {
    WEFT_CO_TRY(co_await blocking(load_ublk_driver));
    const ublk_params params = parameters_of(*setup_.device);
    const Result<UblkInfo> info = co_await blocking(ublk_add, setup_.array, params);
    if (!info) co_return info.error();
    Status status = co_await serve(*info, ublk_start);
    if (!status) {
      status.merge(co_await remove(Fd()));
      co_return status.error();
    }
    co_return info_.dev_id;
  }

  Task<Status> tune() override { co_return co_await blocking(keep_a_tag_idle, info_); }

  Task<Status> adopt(u32 index) override {
    const Result<UblkInfo> info = co_await blocking(ublk_begin_recovery, index);
    if (!info) co_return info.error();
    const Status status = co_await serve(*info, ublk_end_recovery);
    if (!status) co_await leave();
    co_return status;
  }

  Task<Status> resize(u64 size) override { co_return co_await blocking(ublk_resize, info_, size); }

  Task<Status> remove(Fd claim) override {
    expecting_end_ = true;
    const u32 index = info_.dev_id;
    const Status status = co_await blocking(ublk_stop, index);
    claim.reset();
    if (!status) {
      co_await leave();
      co_return status;
    }
    co_await queue_->stop();
    queue_.reset();
    // If someone else deleted the device, closing the queue has freed its number for others.
    const std::vector<u32> ours = co_await blocking(ublk_devices_of, setup_.array);
    if (std::count(ours.begin(), ours.end(), index) == 0) co_return {};
    co_return co_await blocking(ublk_delete, index);
  }

  Task<> leave() override {
    co_await queue_->stop();
    // Never freed: ublk_queue.h says why.
    static auto* const abandoned = new std::vector<std::unique_ptr<UblkQueue>>();
    abandoned->push_back(std::move(queue_));
  }

 private:
  Task<Status> serve(UblkInfo info, Status (*let_go)(u32)) {
    info_ = info;
    queue_ = std::make_unique<UblkQueue>(info_, *setup_.device);
    const Status started = queue_->start([this] {
      if (!expecting_end_) setup_.on_removed();
    });
    if (!started) co_return started;
    co_return co_await blocking(let_go, info_.dev_id);
  }

  Setup setup_;
  UblkInfo info_{};
  std::unique_ptr<UblkQueue> queue_;
  bool expecting_end_ = false;
};

}  // namespace

std::unique_ptr<Frontend> make_ublk_frontend(Frontend::Setup setup) {
  return std::make_unique<UblkFrontend>(std::move(setup));
}

}  // namespace weft::kernel
