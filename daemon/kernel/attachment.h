// An array as a block device of the kernel, /dev/nbdN or /dev/ublkbN, linked as /dev/weft/NAME.
//
// The device outlives the process: while no daemon serves it, its I/O waits. The next daemon takes
// it over, unless writes that were acknowledged are gone; then the device is made to fail.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "lib/base/result.h"
#include "lib/io/block_device.h"
#include "lib/kernel/device_id.h"
#include "lib/runtime/task.h"

namespace weft {

// Lives on a Ring's thread. Calls may overlap; they take turns.
class Attachment {
 public:
  // `device` must answer until close() has finished.
  Attachment(std::string name, std::string uuid, BlockDevice& device);
  Attachment(const Attachment&) = delete;
  Attachment& operator=(const Attachment&) = delete;
  ~Attachment();

  // Call first, straight after the array has opened. Serves the device that the last daemon left,
  // if there is one. With `lost_writes` it fails that device instead, and returns an error that
  // says so; the daemon should report it and carry on.
  Task<Status> take_over(bool lost_writes);

  // Returns the kernel's path for the device. Without `driver`, takes ublk where the kernel has it.
  // Attaching again is no error, unless to another driver. A failure leaves no device behind.
  Task<Result<std::string>> attach(std::optional<Driver> driver);
  // kBusy while the device is in use, unless `force`, which gives its users I/O errors.
  Task<Status> detach(bool force);
  // Gives the device the array's present size; cheap if it has it. Call when a job has ended.
  // Where the kernel cannot, the error says what to do, and so does advice() from then on.
  Task<Status> resize();

  // Call before the array closes, whatever the reason. Removes the device if it is unused or the
  // machine is shutting down, and otherwise leaves it waiting for the next daemon.
  Task<> close();

  [[nodiscard]] std::optional<std::string> path() const;  // The kernel's.
  [[nodiscard]] std::optional<Driver> driver() const;
  // What the operator should do about the device; empty if nothing.
  [[nodiscard]] std::string advice() const;

 private:
  struct AttachmentState;
  std::unique_ptr<AttachmentState> state_;
};

}  // namespace weft
