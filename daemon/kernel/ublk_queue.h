// The one queue of a ublk device, served on the Ring's thread.
//
// Each tag has a buffer, and either a command in the kernel, which completes with the next request,
// or a request in hand. Those commands cannot be cancelled, only dropped with their io_uring, so
// the queue has one to itself.
//
// If Linux 6.12 drops the commands while this thread still runs, it can lose a request that was on
// its way here, and the device then hangs until the next boot. So while the device lives, nothing
// but the end of the process may drop them:
//
// - The queue is not destroyed.
// - The Ring learns of completions from an eventfd. Were it to poll the io_uring itself, the kernel
//   would cancel all of a dying thread's requests before it marks the thread as dying.
#pragma once

#include <functional>
#include <memory>

#include "lib/io/block_device.h"
#include "lib/kernel/ublk_control.h"
#include "lib/runtime/ring.h"
#include "lib/runtime/sync.h"

namespace weft::kernel {

class UblkQueue {
 public:
  UblkQueue(const UblkInfo& info, BlockDevice& device) : info_(info), device_(&device) {}
  UblkQueue(const UblkQueue&) = delete;
  UblkQueue& operator=(const UblkQueue&) = delete;
  ~UblkQueue();

  // Fetches with every tag. `on_ended` is called if the kernel then stops the queue.
  Status start(std::function<void()> on_ended);
  // Answers the requests in hand and takes no more. Must finish before the queue is destroyed.
  Task<> stop();

 private:
  struct Unmap {
    size_t size;
    void operator()(u8* memory) const;
  };
  using Mapping = std::unique_ptr<u8, Unmap>;
  static Mapping map(size_t size, int protection, int flags, int fd);

  [[nodiscard]] u8* buffer(u16 tag) const;
  void prepare(u32 command, u16 tag, int result);
  Task<> submit();
  Task<> take_requests(std::function<void()> on_ended);
  Task<> serve(u16 tag);
  Task<Status> perform(ublksrv_io_desc request, u8* data);

  UblkInfo info_;
  BlockDevice* device_;
  Fd channel_;  // /dev/ublkcN
  Mapping descriptors_{nullptr, Unmap{0}};
  Mapping buffers_{nullptr, Unmap{0}};
  std::optional<io_uring> ring_;
  bool submission_due_ = false;
  Fd doorbell_;
  RingRequest ringing_;
  Group tasks_;
};

}  // namespace weft::kernel
